CREATE UNIQUE INDEX events_in_order ON events (stream, seq);

CREATE TRIGGER events_are_not_updated BEFORE UPDATE ON events
WHEN OLD.line IS NULL OR NEW.line IS NOT NULL OR NEW.purged_by IS NULL
  OR (NEW.stream, NEW.seq, NEW.hash, NEW.received) IS NOT (OLD.stream, OLD.seq, OLD.hash, OLD.received)
  OR NOT EXISTS (SELECT 1 FROM archived WHERE stream = OLD.stream AND seq = OLD.seq)
BEGIN SELECT RAISE(ABORT, 'audit events cannot be updated'); END;

CREATE TRIGGER events_are_not_deleted BEFORE DELETE ON events
BEGIN SELECT RAISE(ABORT, 'audit events cannot be deleted'); END;

-- INSERT OR REPLACE would remove a row without firing the trigger above. This trigger uses FAIL,
-- because with ABORT each insert would first copy every page that it changes to a journal.
CREATE TRIGGER events_are_not_replaced BEFORE INSERT ON events
WHEN EXISTS (SELECT 1 FROM events WHERE rowid = NEW.rowid)
  OR EXISTS (SELECT 1 FROM events WHERE stream = NEW.stream AND seq = NEW.seq)
BEGIN SELECT RAISE(FAIL, 'audit events cannot be replaced'); END;

CREATE TRIGGER marks_are_not_updated BEFORE UPDATE ON marks
BEGIN SELECT RAISE(ABORT, 'marks cannot be updated'); END;

CREATE TRIGGER marks_are_not_deleted BEFORE DELETE ON marks
WHEN EXISTS (SELECT 1 FROM events WHERE stream = OLD.stream AND seq = OLD.seq AND purged_by IS NULL)
BEGIN SELECT RAISE(ABORT, 'marks cannot be deleted'); END;

CREATE TRIGGER streams_are_not_replaced BEFORE INSERT ON streams
WHEN EXISTS (SELECT 1 FROM streams WHERE number = NEW.number OR id = NEW.id)
BEGIN SELECT RAISE(ABORT, 'streams cannot be replaced'); END;

CREATE TRIGGER streams_only_grow BEFORE UPDATE ON streams
WHEN NEW.seq <= OLD.seq OR NEW.number <> OLD.number OR NEW.id <> OLD.id OR NEW.owner <> OLD.owner
BEGIN SELECT RAISE(ABORT, 'a stream can only grow'); END;

CREATE TRIGGER streams_are_not_deleted BEFORE DELETE ON streams
BEGIN SELECT RAISE(ABORT, 'streams cannot be deleted'); END;
