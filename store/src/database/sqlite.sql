CREATE TABLE streams (
    number INTEGER PRIMARY KEY,
    id     TEXT NOT NULL UNIQUE,
    -- The name of the agent that first wrote it. Empty for the store's own stream.
    owner  TEXT NOT NULL,
    -- Its head.
    seq    INTEGER NOT NULL,
    hash   BLOB NOT NULL
);

CREATE TABLE events (
    position INTEGER PRIMARY KEY,
    stream   INTEGER NOT NULL,
    seq      INTEGER NOT NULL,
    hash     BLOB NOT NULL,
    -- Milliseconds since 1970, by the store's clock.
    received INTEGER NOT NULL,
    -- What is odd about its content, if anything.
    flag     TEXT,
    line     BLOB NOT NULL,
    UNIQUE (stream, seq)
);

CREATE TRIGGER events_are_not_updated BEFORE UPDATE ON events
BEGIN SELECT RAISE(ABORT, 'audit events cannot be updated'); END;

CREATE TRIGGER events_are_not_deleted BEFORE DELETE ON events
BEGIN SELECT RAISE(ABORT, 'audit events cannot be deleted'); END;

-- INSERT OR REPLACE would remove a row without firing the trigger above.
CREATE TRIGGER events_are_not_replaced BEFORE INSERT ON events
WHEN EXISTS (SELECT 1 FROM events WHERE position = NEW.position)
  OR EXISTS (SELECT 1 FROM events WHERE stream = NEW.stream AND seq = NEW.seq)
BEGIN SELECT RAISE(ABORT, 'audit events cannot be replaced'); END;

CREATE TRIGGER streams_are_not_replaced BEFORE INSERT ON streams
WHEN EXISTS (SELECT 1 FROM streams WHERE number = NEW.number OR id = NEW.id)
BEGIN SELECT RAISE(ABORT, 'streams cannot be replaced'); END;

CREATE TRIGGER streams_only_grow BEFORE UPDATE ON streams
WHEN NEW.seq <= OLD.seq OR NEW.number <> OLD.number OR NEW.id <> OLD.id OR NEW.owner <> OLD.owner
BEGIN SELECT RAISE(ABORT, 'a stream can only grow'); END;

CREATE TRIGGER streams_are_not_deleted BEFORE DELETE ON streams
BEGIN SELECT RAISE(ABORT, 'streams cannot be deleted'); END;

-- The forks that have been recorded, so that a retry is not recorded again.
CREATE TABLE forks (
    stream TEXT NOT NULL,
    hash   BLOB NOT NULL,
    PRIMARY KEY (stream, hash)
) WITHOUT ROWID;

CREATE TABLE tokens (
    number  INTEGER PRIMARY KEY,
    hash    BLOB NOT NULL UNIQUE,
    name    TEXT NOT NULL,
    role    TEXT NOT NULL,
    created INTEGER NOT NULL,
    revoked INTEGER
);
