-- Single values, such as the kill switch.
CREATE TABLE state (
    id     TEXT PRIMARY KEY,
    sealed BYTEA NOT NULL
);

-- due_at is when an origin's DNS record is next checked.
CREATE TABLE apps (
    id     TEXT PRIMARY KEY,
    sealed BYTEA NOT NULL,
    owner  TEXT NOT NULL,
    due_at BIGINT NOT NULL
);
CREATE INDEX apps_by_owner ON apps (owner);

-- The origins and key hashes of live apps. It only finds an app; what counts is sealed there.
CREATE TABLE app_names (
    name   TEXT NOT NULL,
    app_id TEXT NOT NULL,
    proved BIGINT NOT NULL,
    PRIMARY KEY (name, app_id)
);
CREATE INDEX app_names_by_app ON app_names (app_id);

-- Sign-ins under way. id is a hash of the session id, and code a keyed hash of the user's code.
CREATE TABLE sign_in_attempts (
    id      TEXT PRIMARY KEY,
    sealed  BYTEA NOT NULL,
    code    TEXT NOT NULL UNIQUE,
    ends_at BIGINT NOT NULL
);

-- id is the grant's. Inside the seal, the secret is encrypted again under the key in the user's JWT.
CREATE TABLE sign_ins (
    id      TEXT PRIMARY KEY,
    sealed  BYTEA NOT NULL,
    app_id  TEXT NOT NULL,
    account TEXT NOT NULL,
    ends_at BIGINT NOT NULL
);
CREATE INDEX sign_ins_by_account ON sign_ins (account);
CREATE INDEX sign_ins_by_end ON sign_ins (ends_at);
