-- The node whose call it is. The others charge the holds of one that has died.
ALTER TABLE holds ADD COLUMN node BIGINT NOT NULL DEFAULT 0;

-- What each recent transaction changed, as JSON, for the other nodes' caches. SQLite leaves it empty.
CREATE TABLE changes (
    seq    BIGINT PRIMARY KEY,
    topics TEXT NOT NULL
);

-- Consent flows for a credential that are under way.
CREATE TABLE oauth_logins (
    id      TEXT PRIMARY KEY,
    sealed  BYTEA NOT NULL,
    ends_at BIGINT NOT NULL
);
