CREATE TABLE folders (
    id     TEXT PRIMARY KEY,
    sealed BYTEA NOT NULL
);

CREATE TABLE records (
    id     TEXT PRIMARY KEY,
    sealed BYTEA NOT NULL
);

-- Apart from its record, so that a listing never reads it.
CREATE TABLE record_secrets (
    id     TEXT PRIMARY KEY,
    sealed BYTEA NOT NULL
);

-- Every version of every policy. id is NAME@VERSION.
CREATE TABLE policies (
    id     TEXT PRIMARY KEY,
    sealed BYTEA NOT NULL
);

-- Append-only: an authority ends by a later row that names it.
CREATE TABLE authorities (
    id        TEXT PRIMARY KEY,
    sealed    BYTEA NOT NULL,
    record_id TEXT NOT NULL
);
CREATE INDEX authorities_by_record ON authorities (record_id);

-- due_at is when a job must next look at it. A request that has ended has none.
CREATE TABLE requests (
    id         TEXT PRIMARY KEY,
    sealed     BYTEA NOT NULL,
    requester  TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    due_at     BIGINT
);
CREATE INDEX requests_by_requester ON requests (requester, created_at);
CREATE INDEX requests_by_age ON requests (created_at);
CREATE INDEX requests_by_due ON requests (due_at);

CREATE TABLE decisions (
    id         TEXT PRIMARY KEY,
    sealed     BYTEA NOT NULL,
    request_id TEXT NOT NULL
);
CREATE INDEX decisions_by_request ON decisions (request_id);

-- due_at is set while its revocation is not confirmed.
CREATE TABLE issuances (
    id         TEXT PRIMARY KEY,
    sealed     BYTEA NOT NULL,
    request_id TEXT NOT NULL,
    due_at     BIGINT
);
CREATE INDEX issuances_by_request ON issuances (request_id);
CREATE INDEX issuances_by_due ON issuances (due_at);

-- A person's second factors and open challenge. id is theirs.
CREATE TABLE factors (
    id     TEXT PRIMARY KEY,
    sealed BYTEA NOT NULL
);

-- only sqlite
CREATE TRIGGER authorities_no_update BEFORE UPDATE ON authorities BEGIN SELECT RAISE(ABORT, 'authorities are append-only'); END;
CREATE TRIGGER authorities_no_delete BEFORE DELETE ON authorities BEGIN SELECT RAISE(ABORT, 'authorities are append-only'); END;
CREATE TRIGGER authorities_no_replace BEFORE INSERT ON authorities WHEN EXISTS (SELECT 1 FROM authorities WHERE id = NEW.id OR rowid = NEW.rowid)
    BEGIN SELECT RAISE(ABORT, 'authorities are append-only'); END;

-- only postgres
CREATE FUNCTION keyvalet_append_only() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE EXCEPTION 'authorities are append-only'; END $$;
CREATE TRIGGER authorities_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON authorities FOR EACH STATEMENT EXECUTE FUNCTION keyvalet_append_only();
