-- Times are in microseconds.
CREATE TABLE notifications (
    id         TEXT PRIMARY KEY,
    sealed     BYTEA NOT NULL,
    user_id    TEXT NOT NULL,
    event      TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    was_read   BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX notifications_by_user ON notifications (user_id, created_at);

-- What a channel has yet to take.
CREATE TABLE outbox (
    id         TEXT PRIMARY KEY,
    sealed     BYTEA NOT NULL,
    channel    TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    due_at     BIGINT NOT NULL
);
CREATE INDEX outbox_by_due ON outbox (channel, due_at);

-- Each person's chat with the Teams bot.
CREATE TABLE teams_chats (
    id     TEXT PRIMARY KEY,
    sealed BYTEA NOT NULL
);
