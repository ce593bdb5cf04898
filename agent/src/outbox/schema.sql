-- The stored text of unfinished messages. It has nothing to do with a destination's held event.
CREATE TABLE held (
    id       INTEGER PRIMARY KEY,
    session  TEXT NOT NULL,
    outbound INTEGER NOT NULL,
    number   INTEGER NOT NULL,
    scope    TEXT NOT NULL,
    text     BLOB NOT NULL
);

CREATE INDEX held_by_message ON held (session, outbound, number);

-- The last receipt from each destination.
CREATE TABLE cursors (
    destination TEXT PRIMARY KEY,
    stream      TEXT NOT NULL,
    seq         INTEGER NOT NULL,
    hash        BLOB NOT NULL
) WITHOUT ROWID;

-- A stream runs from `first` until the next stream starts. An event's seq is position - first + 1.
CREATE TABLE streams (
    number INTEGER PRIMARY KEY,
    id     TEXT NOT NULL,
    first  INTEGER NOT NULL
);

CREATE TABLE events (
    position INTEGER PRIMARY KEY,
    -- Milliseconds on the outbox's own clock, which never steps.
    tick     INTEGER NOT NULL,
    hash     BLOB NOT NULL,
    -- For a whole message: 8 bytes that identify a repeat of it, then the id of its first event.
    original BLOB,
    payload  INTEGER,
    line     BLOB NOT NULL
);

CREATE TABLE payloads (
    id        INTEGER PRIMARY KEY,
    tick      INTEGER NOT NULL,
    -- A `PayloadCustody`.
    only_copy INTEGER NOT NULL,
    sha256    BLOB NOT NULL,
    bytes     BLOB NOT NULL
);

-- A copy of the small columns of `payloads`, for searches to scan. An index would add a page to every
-- commit, so this table is updated only now and then. Nothing is keyed by hash, because that would
-- make commits slower as the outbox grows.
CREATE TABLE listed_payloads (
    id        INTEGER PRIMARY KEY,
    only_copy INTEGER NOT NULL,
    sha256    BLOB NOT NULL
);

CREATE INDEX listed_payloads_by_custody ON listed_payloads (only_copy);

CREATE VIEW unlisted_payloads AS SELECT id, only_copy, sha256 FROM payloads
WHERE id > (SELECT coalesce(max(id), 0) FROM listed_payloads);

CREATE VIEW payloads_in_order AS SELECT * FROM listed_payloads UNION ALL SELECT * FROM unlisted_payloads;

-- What the agent and its sources remember between runs, committed with their events.
CREATE TABLE notes (
    key   TEXT PRIMARY KEY,
    value TEXT NOT NULL
) WITHOUT ROWID;
