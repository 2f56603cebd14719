CREATE TABLE commands (
    device TEXT NOT NULL, id TEXT NOT NULL, ts INTEGER NOT NULL, fingerprint BLOB NOT NULL, result BLOB,
    UNIQUE (device, id)
);
CREATE INDEX commands_by_age ON commands (ts);
PRAGMA user_version=1;
INSERT INTO commands VALUES (
    'プレス', '"a1"', 1800000000000, X'085a39aeade179a9382a41d7fddb16bb4367dcee79b861f41eae6ae302b5bf44',
    CAST('{"id":"a1","action":"write","status":"ok","ts":1800000000000,"values":{"speed":900}}' AS BLOB)
);
