-- Not unique, because an index across monthly partitions cannot be. Each writer takes its stream's
-- lock instead.
CREATE INDEX events_in_order ON events (stream, seq);

CREATE FUNCTION labtap_refuse() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'audit rows cannot be changed or removed';
END $$;

CREATE FUNCTION labtap_allow_purge() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF OLD.line IS NULL OR NEW.line IS NOT NULL OR NEW.purged_by IS NULL
        OR (NEW.stream, NEW.seq, NEW.hash, NEW.received) <> (OLD.stream, OLD.seq, OLD.hash, OLD.received)
        OR NOT EXISTS (SELECT 1 FROM archived WHERE stream = OLD.stream AND seq = OLD.seq)
    THEN
        RAISE EXCEPTION 'audit events cannot be updated';
    END IF;
    RETURN NEW;
END $$;

CREATE FUNCTION labtap_allow_unmarking() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF EXISTS (SELECT 1 FROM events WHERE stream = OLD.stream AND seq = OLD.seq AND purged_by IS NULL) THEN
        RAISE EXCEPTION 'marks cannot be deleted';
    END IF;
    RETURN OLD;
END $$;

CREATE TRIGGER not_updated BEFORE UPDATE ON events FOR EACH ROW EXECUTE FUNCTION labtap_allow_purge();
CREATE TRIGGER not_deleted BEFORE DELETE ON events FOR EACH ROW EXECUTE FUNCTION labtap_refuse();
CREATE TRIGGER not_emptied BEFORE TRUNCATE ON events EXECUTE FUNCTION labtap_refuse();
CREATE TRIGGER not_updated BEFORE UPDATE OR TRUNCATE ON marks EXECUTE FUNCTION labtap_refuse();
CREATE TRIGGER not_deleted BEFORE DELETE ON marks FOR EACH ROW EXECUTE FUNCTION labtap_allow_unmarking();
CREATE TRIGGER not_deleted BEFORE DELETE OR TRUNCATE ON streams EXECUTE FUNCTION labtap_refuse();
CREATE TRIGGER only_grow BEFORE UPDATE ON streams FOR EACH ROW
    WHEN (NEW.seq <= OLD.seq OR (NEW.number, NEW.id, NEW.owner) <> (OLD.number, OLD.id, OLD.owner))
    EXECUTE FUNCTION labtap_refuse();

-- Creates the partition for a time's month. It runs with the owner's rights, so the runtime role
-- does not need to own the tables. It creates a table and then attaches it, because creating a
-- partition directly would wait for readers.
CREATE FUNCTION labtap_partition(millis BIGINT) RETURNS BIGINT
LANGUAGE plpgsql SECURITY DEFINER SET TimeZone = 'UTC' AS $$
DECLARE
    month timestamptz := date_trunc('month', to_timestamp(millis / 1000));
    name text := 'events_' || to_char(month, 'YYYY_MM');
    ends BIGINT := extract(epoch FROM month + interval '1 month') * 1000;
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended('labtap partitions', 0));
    IF NOT EXISTS (
        SELECT 1 FROM pg_inherits JOIN pg_class ON pg_class.oid = inhrelid
        WHERE inhparent = 'events'::regclass AND relname = name
    ) THEN
        EXECUTE format('CREATE TABLE %I (LIKE events)', name);
        EXECUTE format('CREATE TRIGGER not_emptied BEFORE TRUNCATE ON %I EXECUTE FUNCTION labtap_refuse()', name);
        EXECUTE format('ALTER TABLE events ATTACH PARTITION %I FOR VALUES FROM (%s) TO (%s)',
            name, (extract(epoch FROM month) * 1000)::BIGINT, ends);
    END IF;
    RETURN ends;
END $$;

-- The temporary schema comes last, so that a caller's temporary tables cannot replace ours.
DO $$ BEGIN
    EXECUTE format('ALTER FUNCTION labtap_partition SET search_path = %I, pg_temp', current_schema());
END $$;

REVOKE ALL ON FUNCTION labtap_partition FROM PUBLIC;

CREATE TABLE labtap_format (version BIGINT NOT NULL);
INSERT INTO labtap_format VALUES (0);
