-- Amounts are nano-dollars. held is the sum of an account's rows in holds.
ALTER TABLE spend ADD COLUMN held BIGINT NOT NULL DEFAULT 0;

-- The worst case of each budgeted call under way, so that a crash cannot lose it.
CREATE TABLE holds (
    id         TEXT PRIMARY KEY,
    request_id TEXT NOT NULL,
    owner      TEXT NOT NULL,
    grant_id   TEXT NOT NULL,
    credential TEXT NOT NULL,
    model      TEXT NOT NULL,
    day        TEXT NOT NULL,
    amount     BIGINT NOT NULL
);

-- Finished calls. input counts all input tokens and output all output tokens; the other counts are parts of them.
CREATE TABLE usage (
    owner       TEXT NOT NULL,
    day         TEXT NOT NULL,
    grant_id    TEXT NOT NULL,
    credential  TEXT NOT NULL,
    model       TEXT NOT NULL,
    calls       BIGINT NOT NULL,
    estimated   BIGINT NOT NULL,
    unpriced    BIGINT NOT NULL,
    input       BIGINT NOT NULL,
    cached      BIGINT NOT NULL,
    cache_write BIGINT NOT NULL,
    output      BIGINT NOT NULL,
    reasoning   BIGINT NOT NULL,
    cost        BIGINT NOT NULL,
    PRIMARY KEY (owner, day, grant_id, credential, model)
);

CREATE TABLE prices (
    provider TEXT NOT NULL,
    model    TEXT NOT NULL,
    sealed   BYTEA NOT NULL,
    PRIMARY KEY (provider, model)
);
