-- 1 if `text` is bytes as they passed a relay, framing included. 0 if it is a message's own text.
ALTER TABLE held ADD COLUMN is_raw INTEGER NOT NULL DEFAULT 0;
