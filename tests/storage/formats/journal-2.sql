CREATE TABLE messages (
    id INTEGER PRIMARY KEY, device TEXT NOT NULL, kind TEXT NOT NULL, ts INTEGER NOT NULL,
    payload BLOB NOT NULL
);
CREATE TABLE streams (
    device TEXT NOT NULL, kind TEXT NOT NULL, seq INTEGER NOT NULL, last_id INTEGER NOT NULL,
    PRIMARY KEY (device, kind)
) WITHOUT ROWID;
CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE blocks (
    last_id INTEGER PRIMARY KEY, first_id INTEGER NOT NULL, first_ts INTEGER NOT NULL,
    counts BLOB NOT NULL, body BLOB NOT NULL
);
PRAGMA user_version=2;
INSERT INTO blocks VALUES (3, 1, 1800000000000, CAST('{"プレス":1,"dryer":1}' AS BLOB), X'789c626060e88e8e56aa8e512a298e51b252d251d289514a2dc84fce80f38a530be1ecb2c49cd254a842a09efc3c38b3b820353505c48bd53134d0011a995254995aa4a4136d1cab139d579a9303a44c638184d2e3e6e98f9bd73c6eda09943444918c8d0588819189990544b002c400070021004008001097a185011c18712959a619259b18a6182871197271951495a6d6d672a1a831405363686460505b0b18001d773c1c');
INSERT INTO messages VALUES
    (2, 'washer', 'event', 1800000000001, CAST('{"ts":1800000000001,"epoch":"9f2c41d0","seq":1,"source":"ring1","records":[]}' AS BLOB)),
    (4, 'プレス', 'data', 1800000000003, CAST('{"ts":1800000000003,"epoch":"9f2c41d0","seq":2,"values":{"speed":900}}' AS BLOB));
INSERT INTO streams VALUES ('プレス', 'data', 2, 4), ('washer', 'event', 1, 2), ('dryer', 'data', 1, 3);
INSERT INTO notes VALUES
    ('epoch', '9f2c41d0'), ('unflushed_boot', ''),
    ('output/main', '{"done":[0,3],"devices":null,"held":[["washer","event",[1,2],1,"not authorized",0]]}'),
    ('output/cloud', '{"done":[],"devices":["プレス"],"held":[]}'),
    ('retained/main/', 'plc/line-1'), ('retained/main/dryer', '{"plc/line-1/dryer/meta":2}'),
    ('unit/mewtocol tcp://192.0.2.10:4097 station=1', '{"pulse R10":[true,"clear R10"]}');
