CREATE TABLE secrets (
    id     TEXT PRIMARY KEY,
    sealed BYTEA NOT NULL
);
