-- What has been stored lately, by `DropDuplicates` and `Idempotency-Key`.
CREATE TABLE IF NOT EXISTS keys (
    number  INTEGER PRIMARY KEY,
    hash    BLOB NOT NULL UNIQUE,
    until   INTEGER NOT NULL,
    request BLOB, -- these two only for the key of a whole request
    answer  BLOB
) STRICT;

CREATE INDEX IF NOT EXISTS keys_by_until ON keys (until);
