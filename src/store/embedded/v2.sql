ALTER TABLE jobs ADD held INTEGER;       -- the key under which it can be recalled
ALTER TABLE jobs ADD retried INTEGER;    -- when the operator last had it tried at once
ALTER TABLE jobs ADD generation INTEGER; -- the last cancellation of its id before it was accepted

CREATE INDEX jobs_by_held ON jobs (held) WHERE held IS NOT NULL;

-- Every job is handed out at least once in 30 days, to meet any cancellation.
UPDATE jobs SET ready = (unixepoch() + 30 * 86400) * 1000 WHERE ready > (unixepoch() + 30 * 86400) * 1000;

-- These are set for a job that is in an ordering key. Its place there is that of its row.
ALTER TABLE jobs ADD destination TEXT;   -- a name, or host:port
ALTER TABLE jobs ADD ordering_key TEXT;
ALTER TABLE jobs ADD joined INTEGER;
ALTER TABLE jobs ADD latest INTEGER;     -- whether it has superseded the older ones
ALTER TABLE jobs ADD superseded INTEGER;
ALTER TABLE jobs ADD id TEXT;            -- so that a cancellation finds it

CREATE INDEX jobs_by_ordering_key ON jobs (destination, ordering_key) WHERE destination IS NOT NULL;
CREATE INDEX jobs_by_id ON jobs (id) WHERE id IS NOT NULL AND since IS NOT NULL;
