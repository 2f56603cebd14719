CREATE TABLE messages (
    id INTEGER PRIMARY KEY, device TEXT NOT NULL, kind TEXT NOT NULL, ts INTEGER NOT NULL,
    payload BLOB NOT NULL
);
CREATE TABLE streams (
    device TEXT NOT NULL, kind TEXT NOT NULL, seq INTEGER NOT NULL, last_id INTEGER NOT NULL,
    PRIMARY KEY (device, kind)
) WITHOUT ROWID;
CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT NOT NULL);
PRAGMA user_version=1;
INSERT INTO messages VALUES
    (7, 'プレス', 'data', 1800000000000, CAST('{"ts":1800000000000,"epoch":"9f2c41d0","seq":42,"values":{"speed":1200}}' AS BLOB)),
    (8, 'washer', 'event', 1800000000001, CAST('{"ts":1800000000001,"epoch":"9f2c41d0","seq":1,"source":"ring1","records":[]}' AS BLOB));
INSERT INTO streams VALUES ('プレス', 'data', 42, 7), ('washer', 'event', 1, 8);
INSERT INTO notes VALUES
    ('epoch', '9f2c41d0'), ('unflushed_boot', ''), ('sparkplug.bd_seq', '3'), ('sparkplug.types', '{"プレス":{"speed":2}}');
