import csv
import datetime
import io
import zipfile

import openpyxl
import pytest

from edge.config.problems import ConfigError

ROWS = [
    ["name", "address", "type", "unit", "scale", "writable", "description"],
    ["feed", "DT20", "int16", "mm/s", "", "true", "送り速度"],
    ["水温", "DT22", "int16", "℃", "0.25", "false", '②号機; "冷却水", 髙圧側\n二行目'],
    ["alarm", "R2B", "", "", "", "", ""],
]
TAGS = [
    ("feed", "DT20", "int16", "mm/s", 1, True, "送り速度"),
    ("水温", "DT22", "int16", "℃", 0.25, False, '②号機; "冷却水", 髙圧側\n二行目'),
    ("alarm", "R2B", "bool", None, 1, False, None),
]


def text_of(rows, separator=",", newline="\r\n"):
    csv.writer(out := io.StringIO(), delimiter=separator).writerows(rows)
    return out.getvalue().replace("\r\n", "\n").replace("\n", newline)


def workbook(*sheets, formats=None, merge=()):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet(f"s{len(book.worksheets)}")
        for row in rows:
            sheet.append(row)
        for cell, shown in (formats or {}).items():
            sheet[cell].number_format = shown
        for cells in merge:
            sheet.merge_cells(cells)
    book.save(out := io.BytesIO())
    return out.getvalue()


def summary(tags):
    return [
        (t.name, t.address.text, t.codec.type, t.unit, t.codec.shape.scale, t.writable, t.description)
        for t in tags.values()
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp932"])
@pytest.mark.parametrize(
    ("separator", "newline"), [(",", "\r\n"), (";", "\n"), ("\t", "\r"), ("|", "\r\r\n")]
)
def test_any_usual_encoding_separator_and_line_end_gives_the_same_tags(read, encoding, separator, newline):
    assert summary(read(text_of(ROWS, separator, newline).encode(encoding))) == TAGS


def test_titles_gaps_loose_spelling_and_extra_columns_give_the_same_tags(read):
    rows = [
        ["Lathe 2, rev. B"],
        [],
        [
            "No.",
            " タグ名",
            "ＡＤＤＲＥＳＳ ",
            "Data Type",
            "Eng. Units",
            "SCALE",
            "Writable",
            "Comment",
            "checked by",
        ],
        ["Spindle"],
        ["1", " feed\u3000", "dt 20", "INT", "mm/s", "", "○", "送り速度", "QA"],
        ["", "", "", "", "", "", "", "", ""],
        ["2", "水温", "ＤＴ２２", "ｉｎｔ", "℃", "0,25", "No", ROWS[2][6]],
        ["3", "alarm", "r2b", "BOOL"],
    ]
    assert summary(read("sep=;\n" + text_of(rows, ";") + "\x1a")) == TAGS
    assert "ignored columns: checked by" in read.warnings and "list:5: skipped as a heading" in read.warnings


def test_a_workbook_gives_the_same_tags(read):
    rows = [
        ["title"],
        [],
        ROWS[0],
        [*ROWS[1][:5], True, ROWS[1][6]],
        [*ROWS[2][:4], 0.25, *ROWS[2][5:]],
        ROWS[3],
    ]
    assert summary(read(workbook([["notes"]], rows))) == TAGS
    assert summary(read(workbook(ROWS[:2], rows), keys="tags_sheet: s2")) == TAGS


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("gbk", "温度"), ("big5", "溫度"), ("euc-kr", "온도"), ("cp1252", "°C"), ("cp1252", "it’s")],
)
def test_another_code_page_is_asked_for_and_never_guessed(read, encoding, name):
    content = f"name,address\n{name},DT0\n".encode(encoding)
    with pytest.raises(ConfigError, match=r"list:2: .*tags_encoding"):
        read(content)
    assert list(read(content, keys=f"tags_encoding: {encoding}")) == [name]


@pytest.mark.parametrize(
    ("written", "number"),
    [
        ("0,001", 0.001),
        ("1.234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("1 000", 1000),
        ("−５", -5),
        ("1,00E-02", 0.01),
    ],
)
def test_numbers_with_one_reading_are_read(read, written, number):
    assert read(f"name;address;max\na;DT0;{written}\n")["a"].max == number


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("name;address;max\na;DT0;1,000", r"list:2: cell C2 \(max\): 1,000 could be 1000 or a fraction"),
        ("name;address;max\na;DT0;1.000", "could be 1000 or a fraction"),
        ("name,address,scale\na,DT0,0,1", "list:2: this row has more cells"),
        ("name,address,scale\na,DT0,10%", "not a number"),
        ("name,address,writable\na,DT0,maybe", "neither true nor false"),
        ("name,address\na,0.00E+00", "cell B2.*format the column as text"),
        ("name,address,type\n\na,,int16", "list:3: tag a: address is missing"),
        ("name,address\na,DT0\na,DT1", "list:3: tag a: the name is already taken at list:2"),
        ('name,address,unit\na,DT0,"x\nb,DT1,\n', "list:2: a quote"),
        ("name,address,scale,factor\na,DT0,1,2", "scale and factor both"),
        ("a,DT0\nb,DT1", "no header"),
        ("name,address,scael\na,DT0,0.1", "'scael' looks like the scale"),
        ("name,address\n\ufffd,DT0", "list:2: a tool that took it for UTF-8"),
        ("name,address\n", "no tags follow"),
        ("name,address\n" + "a,b\n" * 250_001, "250,000 rows"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted"),
        (b"PK\x03\x04 and no more", "not a readable xlsx"),
        (workbook(ROWS, ROWS), "s1, s2 all hold tags"),
        (workbook([ROWS[0], ["a", datetime.date(2026, 1, 1)]]), "cell B2.*a date"),
        (workbook([ROWS[0], ["a", "DT0", "", "", "=1/10"]]), "cell E2.*formula with no result"),
        (workbook([ROWS[0], ["a", 0]], formats={"B2": "0.00E+00"}), "format the column as text"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_what_is_ambiguous_or_broken_is_refused_with_its_place(read, content, cause):
    with pytest.raises(ConfigError, match=cause):
        read(content)


def test_a_workbook_that_expands_too_far_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr("edge.config.tag_lists.workbook.MAX_EXPANDED", 2**20)
    with zipfile.ZipFile(out := io.BytesIO(workbook(ROWS)), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding", bytes(2**21))
    with pytest.raises(ConfigError, match="expands past"):
        read(out.getvalue())


def test_stripped_zeros_come_back_only_where_one_reading_exists(read):
    tags = read(workbook([["name", "address"], ["a", 9000], ["b", 4033], ["c", "'04034"]]), "sharp-jw")
    assert [tag.address.text for tag in tags.values()] == ["09000", "04033", "04034"]
    rows = [["name", "address", "type"], ["a", 10, "DINT"]]
    assert read(workbook(rows, formats={"B2": "00000000"}), "cpl")["a"].address.cell == 0x10
    with pytest.raises(ConfigError, match="as text"):
        read(workbook(rows), "cpl")


KEPWARE = """\
Tag Name,Address,Data Type,Respect Data Type,Client Access,Scan Rate,Scaling,Raw Low,Raw High,Scaled Low,\
Scaled High,Scaled Data Type,Clamp Low,Clamp High,Eng Units,Description,Negate Value
"Tank.Level","DT0",Word,1,R/W,250,Linear,400,2000,0,100,Double,0,1,"%","level",0
"Tank.Pump","Y10",Default,1,RO,100
"Total","DT2",LBCD,1,RO,1000,,,,,,,,,,"",
"""


def test_a_kepware_export_is_read_and_its_access_is_not_trusted_unasked(read):
    level, pump, total = read(KEPWARE).values()
    assert (level.codec.decode((1200).to_bytes(2, "little")), level.scan, level.unit, level.max) == (
        50,
        0.25,
        "%",
        100,
    )
    assert (pump.codec.type, total.codec.type, level.writable) == ("bool", "bcd32", False)
    assert "trust_access" in read.warnings
    assert [tag.writable for tag in read(KEPWARE, keys="trust_access: true").values()] == [True, False, False]
    with pytest.raises(ConfigError, match=r"list:2: tag Tank\.Level: scaling 'squareroot'"):
        read(KEPWARE.replace("Linear", "Square Root"))


def test_a_neuron_export_is_read(read):
    rows = [
        ["group", "name", "address", "attribute", "type", "description", "decimal", "precision", "value"],
        ["g1", "t", "DT0", "Read Write", "INT16", "", 0.1, 0],
        ["g2", "t", "DT1.3", "Read,Subscribe", "BIT", "", 0, 0],
        ["g2", "lot", "DT1002.16L", "Read", "STRING"],
    ]
    tags = read(workbook(rows))
    assert summary(tags) == [
        ("g1/t", "DT0", "int16", None, 0.1, False, None),
        ("g2/t", "DT1.3", "bool", None, 1, False, None),
        ("lot", "DT1002", "string", None, 1, False, None),
    ]
    assert tags["lot"].codec.decode(b"AB".ljust(16, b"\0")) == "AB" and tags["lot"].codec.cells == 8


FPWIN = """\
VAR_GLOBAL;feed;%MW5.20;DT20;INT;0;"axis"
VAR_GLOBAL_RETAIN;temps;%MD5.30;DDT30;ARRAY [1..2] OF REAL;[2(0.0)];""
VAR_GLOBAL;steps;%MW5.40;DT40;ARRAY [0..0] OF INT;;""
VAR_GLOBAL;steps[0];%MW5.40;DT40;INT;;""
VAR_GLOBAL;motor;%MW5.50;DT50;Drive;;""
VAR_GLOBAL;motor.rpm;%MW5.50;DT50;UINT;;""
VAR_GLOBAL;loose;;;BOOL;FALSE;""
VAR_GLOBAL;text;%MW5.60;DT60;STRING[8];'';""
VAR_GLOBAL;huge;%MW5.80;DT80;STRING[4000];'';""
"""


@pytest.mark.parametrize("header", ["", "Class;Identifier;IEC Address;FP Address;Type;Initial;Comment\n"])
def test_an_fpwin_export_is_read_and_what_cannot_be_polled_is_listed(read, header):
    tags = read((header + FPWIN).encode("utf-16"))
    assert {name: tag.address.cell for name, tag in tags.items()} == {
        "feed": 20, "temps[1]": 30, "temps[2]": 32, "steps[0]": 40, "motor.rpm": 50, "text": 60,
    }  # fmt: skip
    assert "loose is skipped: it has no FP address" in read.warnings
    assert (tags["text"].codec.shape.layout, tags["text"].codec.shape.length) == ("fpwin", 8)
    assert "huge: it takes" in read.warnings


def test_a_hundred_thousand_rows_load(read):
    tags = read("name,address,type\n" + "".join(f"t{n},DT{n},INT\n" for n in range(100_000)))
    assert len(tags) == 100_000 and tags["t99999"].address.cell == 99_999


def test_a_merged_cell_holds_for_each_of_its_rows(read):
    rows = [["name", "address", "type", "scale"], ["a", "DT0", "REAL", 0.1], ["b", "DT2"], [], ["c", "DT4"]]
    tags = read(workbook(rows, merge=["C2:C4", "D2:D3"]))
    shapes = [(tag.codec.type, tag.codec.shape.scale) for tag in tags.values()]
    assert shapes == [("float32", 0.1), ("float32", 0.1), ("uint16", 1)]


def test_a_declared_encoding_means_its_windows_form_and_is_not_forced_on_utf8(read):
    assert list(read("name,address\n①ｵﾝﾄﾞ,DT0".encode("cp932"), keys="tags_encoding: shift_jis")) == ["①ｵﾝﾄﾞ"]
    with pytest.raises(ConfigError, match="is UTF-8 by now"):
        read("name,address\n温度,DT0", keys="tags_encoding: cp932")
    with pytest.raises(ConfigError, match="unknown encoding"):
        read("name,address\na,DT0", keys="tags_encoding: undefined")
