-- The tables of both engines, in SQLite's dialect. Times are milliseconds since 1970.

CREATE TABLE streams (
    number INTEGER PRIMARY KEY,
    id     TEXT NOT NULL UNIQUE,
    -- The name of the agent that first wrote it. Empty for the store's own stream.
    owner  TEXT NOT NULL,
    -- Its head.
    seq    INTEGER NOT NULL,
    hash   BLOB NOT NULL
);

CREATE INDEX streams_by_owner ON streams (owner);

CREATE TABLE events (
    stream      INTEGER NOT NULL,
    seq         INTEGER NOT NULL,
    hash        BLOB NOT NULL,
    -- By the store's clock.
    received    INTEGER NOT NULL,
    -- The purge that removed its line, and with that all but the payload's hash below.
    purged_by   TEXT,
    -- From here on, all is derived from the line.
    payload     BLOB,
    flag        TEXT,
    time        INTEGER,
    severity    INTEGER,
    id          TEXT,
    event       TEXT,
    activity    TEXT,
    log_table   TEXT,
    log_type    TEXT,
    mechanism   TEXT,
    user_id     TEXT,
    entity_type TEXT,
    entity_id   TEXT,
    site_id     TEXT,
    machine_id  TEXT,
    device_id   TEXT,
    tx_id       TEXT,
    line        BLOB
) /* by month */;

CREATE INDEX events_by_id ON events (id);
CREATE INDEX events_by_tx_id ON events (tx_id) WHERE tx_id IS NOT NULL;
CREATE INDEX events_by_entity_id ON events (entity_id, time, stream, seq);
CREATE INDEX events_by_user_id ON events (user_id, time, stream, seq);
CREATE INDEX events_by_device_id ON events (device_id, time, stream, seq);
CREATE INDEX events_by_machine_id ON events (machine_id, time, stream, seq);
CREATE INDEX events_by_event ON events (event, time, stream, seq);
-- Wide, so that statistics and the filters that have no index of their own need read no row.
CREATE INDEX events_by_time ON events (time, stream, seq, severity, event, log_type, log_table, activity, mechanism, site_id);

-- Search terms: the samples, patients and fields that an event names. It may name several of each.
CREATE TABLE marks (
    kind   INTEGER NOT NULL,
    value  TEXT NOT NULL,
    time   INTEGER NOT NULL,
    stream INTEGER NOT NULL,
    seq    INTEGER NOT NULL,
    PRIMARY KEY (kind, value, time, stream, seq)
) WITHOUT ROWID;

CREATE TABLE payloads (
    sha256 BLOB PRIMARY KEY,
    bytes  BLOB NOT NULL
);

-- The forks that have been recorded, so that an agent's retry is not recorded again.
CREATE TABLE forks (
    stream TEXT NOT NULL,
    hash   BLOB NOT NULL,
    PRIMARY KEY (stream, hash)
) WITHOUT ROWID;

CREATE TABLE checkpoints (
    name TEXT PRIMARY KEY,
    file BLOB NOT NULL
);

CREATE TABLE archives (
    id       TEXT PRIMARY KEY,
    manifest BLOB NOT NULL
);

CREATE TABLE archived (
    stream  INTEGER NOT NULL,
    seq     INTEGER NOT NULL,
    archive TEXT NOT NULL,
    PRIMARY KEY (stream, seq)
) WITHOUT ROWID;

CREATE INDEX archived_by_archive ON archived (archive, stream, seq);

CREATE TABLE holds (
    number   INTEGER PRIMARY KEY,
    -- A filter, as JSON.
    covers   TEXT NOT NULL,
    reason   TEXT NOT NULL,
    created  INTEGER NOT NULL,
    released INTEGER
);

CREATE TABLE tokens (
    number  INTEGER PRIMARY KEY,
    hash    BLOB NOT NULL UNIQUE,
    name    TEXT NOT NULL,
    -- A role, and then any permissions.
    rights  TEXT NOT NULL,
    created INTEGER NOT NULL,
    revoked INTEGER
);

CREATE TABLE accounts (
    name         TEXT PRIMARY KEY,
    rights       TEXT NOT NULL,
    -- Argon2id. A disabled account has none.
    password     TEXT,
    failures     INTEGER NOT NULL,
    locked_until INTEGER NOT NULL
);

CREATE TABLE sessions (
    hash    BLOB PRIMARY KEY,
    id      TEXT NOT NULL,
    name    TEXT NOT NULL,
    started INTEGER NOT NULL,
    used    INTEGER NOT NULL
);

CREATE TABLE invitations (
    hash    BLOB PRIMARY KEY,
    expires INTEGER NOT NULL,
    uses    INTEGER NOT NULL
);

-- The last heartbeat from each machine of each agent.
CREATE TABLE agents (
    name       TEXT NOT NULL,
    machine_id TEXT NOT NULL,
    heard      INTEGER NOT NULL,
    heartbeat  TEXT NOT NULL,
    PRIMARY KEY (name, machine_id)
);

CREATE TABLE anomalies (
    number   INTEGER PRIMARY KEY,
    kind     TEXT NOT NULL,
    subject  TEXT NOT NULL,
    -- What tells one occurrence from the next, where anything but time does.
    episode  TEXT,
    happened INTEGER NOT NULL,
    detected INTEGER NOT NULL,
    detail   TEXT NOT NULL,
    event_id TEXT,
    reviewed INTEGER,
    reviewer TEXT,
    reason   TEXT
);

CREATE INDEX anomalies_by_subject ON anomalies (kind, subject, happened);

CREATE TABLE closed (
    kind  TEXT NOT NULL,
    value TEXT NOT NULL,
    since INTEGER NOT NULL,
    PRIMARY KEY (kind, value)
);

-- How far each reader has come in each stream.
CREATE TABLE cursors (
    reader   TEXT NOT NULL,
    stream   TEXT NOT NULL,
    seq      INTEGER NOT NULL,
    hash     BLOB NOT NULL,
    received INTEGER NOT NULL,
    PRIMARY KEY (reader, stream)
);

CREATE TABLE notes (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
);
