-- One text serves SQLite and PostgreSQL. Times are Unix milliseconds.
-- A "sealed" column is encrypted JSON, bound to the columns before it.

CREATE TABLE keyring (
    vault_id TEXT PRIMARY KEY,
    wrapped  BYTEA NOT NULL
);

CREATE TABLE credentials (
    owner    TEXT NOT NULL,
    id       TEXT NOT NULL,
    provider TEXT NOT NULL,
    sealed   BYTEA NOT NULL,
    PRIMARY KEY (owner, id)
);
CREATE INDEX credentials_by_provider ON credentials (owner, provider);

CREATE TABLE capabilities (
    id       TEXT PRIMARY KEY,
    provider TEXT NOT NULL,
    sealed   BYTEA NOT NULL
);
CREATE INDEX capabilities_by_provider ON capabilities (provider);

-- created_at and ends_at serve listings only; what is enforced is sealed.
CREATE TABLE grants (
    id         TEXT PRIMARY KEY,
    sealed     BYTEA NOT NULL,
    owner      TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    ends_at    BIGINT NOT NULL
);
CREATE INDEX grants_by_owner ON grants (owner, created_at);
CREATE INDEX grants_by_end ON grants (ends_at);

-- id is a keyed hash of the token.
CREATE TABLE tokens (
    id       TEXT PRIMARY KEY,
    grant_id TEXT NOT NULL,
    sealed   BYTEA NOT NULL
);
CREATE INDEX tokens_by_grant ON tokens (grant_id);

-- What each grant and credential used on each UTC day. spent is in nano-dollars.
CREATE TABLE spend (
    account  TEXT NOT NULL,
    day      TEXT NOT NULL,
    requests BIGINT NOT NULL,
    refused  BIGINT NOT NULL,
    spent    BIGINT NOT NULL,
    PRIMARY KEY (account, day)
);

-- No other index: every call pays for each one twice.
CREATE TABLE audit (
    seq  BIGINT PRIMARY KEY,
    line TEXT NOT NULL,
    hash BYTEA NOT NULL
);
