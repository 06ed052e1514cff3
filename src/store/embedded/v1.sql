-- Times are Unix milliseconds. `fields` and `source` are JSON.

CREATE TABLE jobs (
    key      INTEGER PRIMARY KEY,
    ready    INTEGER NOT NULL, -- when it is next handed out
    attempts INTEGER NOT NULL DEFAULT 0,
    since    INTEGER,
    due      INTEGER,
    replayed INTEGER NOT NULL DEFAULT 0,
    late     INTEGER NOT NULL DEFAULT 0,
    error    TEXT,
    fields   TEXT NOT NULL,
    source   TEXT,
    payload  BLOB NOT NULL
) STRICT;

CREATE INDEX jobs_by_ready ON jobs (ready);

-- A key is never used twice, since a command may act on one that it read earlier.
CREATE TABLE dead (
    key      INTEGER PRIMARY KEY AUTOINCREMENT,
    died     INTEGER NOT NULL,
    id       TEXT,
    reason   TEXT NOT NULL,
    attempts INTEGER NOT NULL,
    error    TEXT NOT NULL,
    fields   TEXT NOT NULL,
    source   TEXT,
    payload  BLOB NOT NULL
) STRICT;

CREATE INDEX dead_by_died ON dead (died);
