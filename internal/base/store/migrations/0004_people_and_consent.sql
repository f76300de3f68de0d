CREATE TABLE users (
    id     TEXT PRIMARY KEY,
    sealed BYTEA NOT NULL,
    email  TEXT NOT NULL UNIQUE
);

-- Who a person is at an identity provider.
CREATE TABLE identities (
    issuer  TEXT NOT NULL,
    subject TEXT NOT NULL,
    user_id TEXT NOT NULL,
    sealed  BYTEA NOT NULL,
    PRIMARY KEY (issuer, subject)
);

-- Personal tokens, console sessions, log-in links and invitations. id is a keyed hash of the text; ends_at serves the sweep only.
CREATE TABLE user_keys (
    id      TEXT PRIMARY KEY,
    user_id TEXT NOT NULL,
    sealed  BYTEA NOT NULL,
    ends_at BIGINT NOT NULL
);
CREATE INDEX user_keys_by_user ON user_keys (user_id);

CREATE TABLE signing_keys (
    id     TEXT PRIMARY KEY,
    sealed BYTEA NOT NULL
);

-- DPoP proofs that were seen and are still young enough to be accepted.
CREATE TABLE proofs (
    id      TEXT PRIMARY KEY,
    ends_at BIGINT NOT NULL
);
