"""Lists that other people made: their headings, their type names, and columns with more than one reading."""

import io
import json
import re
import resource
import subprocess
import sys

import openpyxl
import pytest

from edge.commands.orders import check
from edge.config.problems import ConfigError
from edge.config.tag_lists.type_names import keys_of
from topics.commands import Command, Rejection


def lines_in(text):
    return re.findall(r"`(tags_columns: \{.*?\})`", text)


def shapes(tags):
    return [(t.name, t.address.text, t.codec.type, t.codec.shape.scale) for t in tags.values()]


@pytest.mark.parametrize(
    "header",
    [
        "Register Name,Register Address,Data Format,Slave Address",
        "pointName,logical_address,TYPE OF DATA,x",
        "Bezeichnung,Adresse,Datentyp,x",
        "İSİM,ADRES,Format,x",
        "Señal Nombre,Dirección,Tipo,x",
        "項目名,先頭アドレス,形式,x",
        "ラベル,デバイス名,種別,x",
        "参数名称,寄存器地址,数据格式,x",
        "Signal,Register,Size,x",
        "Parameter,Address (dec),whatever,x",
        '"Point\nName",PLC Addr.,"Data\nFormat",x',
    ],
)
def test_headings_are_known_by_their_parts(read, header):
    if "\n" in header:  # only a workbook has its rows before its header is known
        book = openpyxl.Workbook()
        for row in (
            ["Point\nName", "PLC Addr.", "Data\nFormat"],
            ["oil", "DT7", "s16"],
            ["run", "DT8", "u32"],
        ):
            book.active.append(row)
        book.save(content := io.BytesIO())
        content = content.getvalue()
    else:
        content = f"Address map of the oven\n{header}\noil,DT7,s16,1\nrun,DT8,u32,1\n"
    assert shapes(read(content)) == [("oil", "DT7", "int16", 1), ("run", "DT8", "uint32", 1)]


@pytest.mark.parametrize(
    ("expected", "texts"),
    [
        (
            "int16",
            "s16|I16|sint16|Integer|signed int|16-bit signed|>h|整数|符号付き16ビット整数|ワード[符号付き]",
        ),
        ("uint16", "u16|UINT_16|uint16_t|unsigned|Unsigned Short|Word Array|ワード|符号なし整数|无符号16位"),
        ("int32", "s32|INT 32|double integer|Signed Long|32位有符号整型"),
        ("uint32", "U32|ULONG|unsigned long|Double Word|ダブルワード|双字|>I"),
        ("float32", "f32|Float 32|single|IEEE 754 float|>f|実数|単精度実数|浮点型"),
        ("float64", "F64|倍精度実数|double precision"),
        ("int64", "long long|8 byte integer"),
        ("uint16", "Word [Unsigned]/Bit String [16-bit]|2-byte unsigned"),
        (None, "long word|word word|8 word integer|long float"),
        ("bool", "Digital|ビット|开关量"),
        ("string", "string[6]|STRING(6)|char[6]|文字列"),
        (None, "16 bit|Analog|float swapped|u12|Holding Register|s|U|INT(5)|signed unsigned"),
    ],
)
def test_type_names_are_known_by_their_parts(expected, texts):
    for text in texts.split("|"):
        assert (text, (keys_of(text) or {}).get("type")) == (text, expected)


@pytest.mark.parametrize(
    ("heading", "cell", "scale"),
    [
        ("Scale Factor", "0.01", 0.01),
        ("scaling_factor", "1/100", 0.01),
        ("Scaling", "x0.01", 0.01),
        ("Scale factor (see note)", "0.01", 0.01),
        ("Resolution", "0.01", 0.01),
        ("Division factor", "100", 0.01),
        ("Decimal places", "2", 0.01),
        ("小数点位置", "2", 0.01),
        ("Faktor", "100", 100),
    ],
)
def test_a_column_that_was_ignored_scales_and_refuses_writes_until_confirmed(read, heading, cell, scale):
    content = f"name,address,type,writable,{heading}\nlevel,DT3,INT,yes,{cell}\nplain,DT4,INT,yes,\n"
    tags = read(content)
    assert [(tag.codec.shape.scale, tag.writable) for tag in tags.values()] == [(scale, False), (1, True)]
    with pytest.raises(Rejection, match="confirm it with `tags_columns"):
        check(Command("d", "write", {"values": {"level": 1}}), read.device, read_only=False)
    level = read(content, keys=lines_in(read.warnings)[-1])["level"]
    assert (level.codec.shape.scale, level.writable, read.warnings) == (scale, True, "")


def test_a_tag_that_the_new_column_leaves_as_it_was_stays_writable(read):
    tags = read("name,address,writable,Format,Scale Factor\na,DT0,yes,u16,1\nb,DT1,yes,s16,1\n")
    assert [tag.writable for tag in tags.values()] == [True, False]


def test_a_newly_known_access_column_opens_no_tag(read):
    content = "name,address,Hmi Writeable\na,DT0,True\n"
    assert not read(content, keys="trust_access: true")["a"].writable
    assert read(content, keys=f"trust_access: true, {lines_in(read.warnings)[0]}")["a"].writable


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Scale Factor", ["0.1", "see manual", "0.1"]),
        ("Scale Factor", ["0.1", "0", "0.1"]),
        ("Bit", ["1", "99", "3"]),
        ("Min Value", ["5", "low", "1"]),
        ("Format", ["u16", "Time", "u16"]),
        ("Format", ["", "string", ""]),
    ],
)
def test_a_list_that_loaded_still_loads_whatever_such_a_column_holds(read, heading, cells):
    rows = "".join(f"t{n},DT{n},yes,{cell}\n" for n, cell in enumerate(cells))
    tag = read(f"name,address,writable,{heading}\n{rows}")["t1"]
    assert (tag.address.text, tag.codec.type, tag.codec.scaled, tag.writable) == (
        "DT1",
        "uint16",
        False,
        False,
    )
    assert "list:3: " in read.warnings


@pytest.mark.parametrize(
    ("content", "settled"),
    [
        ("Gain\na,DT0,INT,10\nb,DT1,INT,100", [("a", "DT0", "int16", 0.1), ("b", "DT1", "int16", 0.01)]),
        ("offset\na,DT0,INT,0\nb,DT1,INT,2", [("a", "DT0", "int16", 1), ("b", "DT1", "int16", 1)]),
        ("count\na,DT0,REAL,2\nb,DT2,INT,1", [("a", "DT0", "float32", 1), ("b", "DT2", "int16", 1)]),
        ("点数\na,DT0,DINT,2", [("a", "DT0", "int32", 1)]),
        ("Precision\na,DT0,INT,2\nb,DT1,REAL,3", [("a", "DT0", "int16", 0.01), ("b", "DT1", "float32", 1)]),
    ],
)
def test_a_column_with_two_readings_warns_with_the_line_that_settles_it(read, content, settled):
    as_it_was = read(content := "name,address,type," + content)
    tags = read(content, keys=lines_in(read.warnings)[0])
    assert (shapes(tags), read.warnings) == (settled, "")
    assert tags != as_it_was and not any(tag.codec.shape.offset for tag in tags.values())


@pytest.mark.parametrize(
    "column",
    [
        "Scale Factor\na,DT0,-1",
        "Bits\na,DT0,16",
        "Size\na,DT0,2",
        "Word Swap\na,DT0,yes",
        "Decimal\na,DT0,2",
        "Precision\na,DT0,1",
        "Scaling Notes\na,DT0,0.1",
    ],
)
def test_a_column_that_we_cannot_read_is_not_applied_and_not_passed_over(read, column):
    assert shapes(read("name,address," + column)) == [("a", "DT0", "uint16", 1)]
    assert "could change the values" in read.warnings and lines_in(read.warnings)


def test_our_own_headings_and_plain_factors_give_no_warning(read):
    read("name,address,type,scale,offset,count\na,DT0,REAL,10,-40,2\nb,DT4,INT,10,-40,1\n")
    assert not read.warnings
    read("name,address,Factor\na,DT0,0.1\nb,DT1,10\n")
    assert not read.warnings


def test_bits_fields_and_null_values(read):
    rows = "a,DT0,BOOL,0,\nb,DT0,BOOL,A,\nc,DT1,INT,0,0x7FFF; -1\nd,DT2,WORD,4-7,\ne,R5,BOOL,0,\n"
    tags = read("name,address,type,Bit No.,null_values\n" + rows)
    assert [(tag.address.text, tag.extras) for tag in tags.values()] == [
        ("DT0.0", {}),
        ("DT0.A", {}),
        ("DT1", {"null_values": [32767, -1]}),
        ("DT2", {"bits": "4-7"}),
        ("R5", {}),
    ]


def test_rows_that_are_no_tags_are_skipped_and_named(read):
    rows = ",DT1,\nspare,DT2,\nspare,DT3,\nplanned,-,\nclock,DT4,DATE\nkept,DT5 [2],Word Array\n"
    assert list(read("name,address,type\n" + rows)) == ["kept[0]", "kept[1]"]
    assert all(word in read.warnings for word in ("DT1", "DT2", "DT3", "planned", "clock"))


def test_without_names_or_a_header_tags_are_named_by_address(read):
    assert list(read("Device,Comment\nInputs,\nx 3,free\nX4,free\n")) == ["X3", "X4"]
    assert list(read("Device,Comment\nX3,eye\n", keys="tags_columns: {Comment: name}")) == ["eye"]
    tags = read("R1\t扉\t\t\nDT9\t\t\t\n".encode("utf-16"))
    assert [(tag.name, tag.description) for tag in tags.values()] == [("R1", "扉"), ("DT9", None)]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("oil,DT0\nrun,DT1\n", "the columns are called A, B"),
        ("Wat,Waar\noil,DT0\n", "The headings seem to be: Wat, Waar"),
        ("Signal,Address (new),Address (old)\noil,DT0,DT9\n", "both give the address"),
    ],
)
def test_a_refusal_shows_the_headings_and_a_line_that_works(read, content, words):
    with pytest.raises(ConfigError, match=words) as refusal:
        read(content)
    assert next(iter(read(content, keys=lines_in(str(refusal.value))[0]).values())).address.text == "DT0"


@pytest.mark.parametrize(
    ("keys", "words"), [("{Faktr: scale}", "not a heading here"), ("{Faktor: scael}", "did you mean")]
)
def test_a_mistake_in_tags_columns_is_named(read, keys, words):
    with pytest.raises(ConfigError, match=words):
        read("name,address,Faktor\na,DT0,1\n", keys=f"tags_columns: {keys}")


def test_a_dot_that_may_group_thousands_warns(read):
    assert read("name\taddress\tmax\na\tDT0\t3.000\n")["a"].max == 3
    assert "max 3.000 is read as 3" in read.warnings


def run_check(directory, *options, **popen):
    command = [sys.executable, "-m", "edge", "check", directory / "c.yaml", *options]
    return subprocess.run(command, capture_output=True, text=True, check=False, **popen)


def test_check_shows_the_list_as_it_was_understood(read, tmp_path):
    rows = "oil,DT0,INT,0.1,-40,yes,\nlot,DT2,string[6],,,,fpwin\n"
    keys = "word_order: big, tags_columns: {layout: layout}"
    read("name,address,type,scale,offset,writable,layout\n" + rows, keys=keys)
    assert re.search(
        r"oil +DT0 +int16 +raw \* 0.1 - 40 +read, write +list:2", run_check(tmp_path, "--tags").stdout
    )
    lot = json.loads(run_check(tmp_path, "--json").stdout)["devices"][0]["tags"][1]
    assert {"length": 6, "layout": "fpwin", "word_order": "big", "source": "list:3"}.items() <= lot.items()


def test_too_many_tags_are_refused_before_they_are_built(tmp_path):
    keys = "protocol: mewtocol, link: 'tcp://127.0.0.1:1', tags: [{name: t, address: DT0, count: 40000}]"
    devices = "".join(f"- {{name: d{n}, {keys}}}\n" for n in range(26))
    (tmp_path / "c.yaml").write_text("node: n\nmqtt: {url: 'mqtt://127.0.0.1'}\ndevices:\n" + devices)
    cap = 300 * 2**20  # a million tags would not fit
    result = run_check(tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (cap, cap)))
    assert (result.returncode, "1,040,000 tags, and the limit is" in result.stderr) == (2, True), (
        result.stderr
    )


@pytest.mark.parametrize("third", ["speed,DT3,", "other,DT3,1"])
def test_a_bit_0_is_a_bit_where_the_list_is_not_filled_with_zeros(read, third):
    assert read(f"name,address,Bit\nrun,DT1,0\nfault,DT2,3\n{third}\n")["run"].address.text == "DT1.0"
    assert read("name,address,Bit\nrun,DT1,0\nspeed,DT2,0\n")["run"].address.text == "DT1"


@pytest.mark.parametrize("access", ["書込不可", "書き込み禁止", "不可写", "No write", "write-protected"])
def test_an_access_cell_that_forbids_writing_opens_no_tag(read, access):
    assert not read(f"name,address,access\na,DT0,{access}\n", keys="trust_access: true")["a"].writable


@pytest.mark.parametrize("column", ["Register Type\na,{},Holding Register", "Function Code\na,{},03"])
def test_a_modbus_number_that_its_table_column_contradicts_is_refused(read, column):
    assert read("Signal,Register," + column.format(40081), "modbus")["a"].address.cell == 80
    with pytest.raises(ConfigError, match="write HR32080"):
        read("Signal,Register," + column.format(32080), "modbus")


def test_columns_of_stations_lengths_classes_and_ranges_are_understood(read):
    read("name,address,Slave ID\na,HR0,1\nb,HR0,2\n", "modbus")
    assert "names several stations" in read.warnings
    assert len(read("name,address,type,Length\na,DT0,int16,1\nb,DT1,int32,2\nc,DT3,string,4\n")) == 3
    labels = "Class,Label Name,Data Type,Constant,Device,Comment\nVAR_GLOBAL,a,Word[Signed],,DT0,\n"
    assert shapes(read(labels)) == [("a", "DT0", "int16", 1)]
    ends = "Raw Zero Scale,Raw Full Scale,Eng Zero Scale,Eng Full Scale\na,DT0,0,4000,0,100"
    assert read("name,address," + ends)["a"].codec.shape.scale == 0.025


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Layout", ["panel 2", "left", "-"]),
        ("Pulse", ["often", "", "1 per litre"]),
        ("Pulse", ["200ms", "see manual", "100"]),
        ("Null", ["allowed", "never", ""]),
        ("Bit", ["see sheet 2", "", "alarms"]),
        ("Bits", ["see sheet 2", "all", ""]),
    ],
)
def test_a_column_of_remarks_is_ignored_and_refuses_no_write(read, heading, cells):
    rows = "".join(f"t{n},DT{n},yes,{cell}\n" for n, cell in enumerate(cells))
    tags = read(content := f"name,address,writable,{heading}\n{rows}")
    assert [tag.writable for tag in tags.values()] == [True] * 3
    assert len(read.warnings.splitlines()) == 1 and f"{heading!r} is ignored" in read.warnings
    assert (shapes(read(content, keys=lines_in(read.warnings)[0])), read.warnings) == (shapes(tags), "")


def test_a_column_of_remarks_spoils_neither_a_watchdog_nor_the_columns_beside_it(read):
    header = "name,address,writable,Layout,Pulse,Format,Scale Factor\n"
    rows = "alive,DT0,no,top,,u16,\nlevel,DT1,yes,left,,s16,0.1\njog,R0,yes,right,1s,bool,\n"
    tags = read(header + rows, keys="watchdog: {tag: alive}")
    assert shapes(tags)[1] == ("level", "DT1", "int16", 0.1)
    assert read.device.unconfirmed.keys() == {"level", "jog"}


def test_a_column_that_makes_sense_only_with_another_is_no_remark(read):
    tags = read("name,address,writable,Pulse,Format,Layout\nlot,DT0,yes,often,string[6],fpwin\n")
    assert (tags["lot"].codec.shape.layout, tags["lot"].writable) == ("fpwin", False)


def test_a_column_with_one_good_cell_is_no_remark(read):
    tags = read("name,address,writable,Pulse\na,R0,yes,2OOms\nb,R1,yes,200ms\nc,R2,yes,\n")
    assert [tag.writable for tag in tags.values()] == [False, False, True]


@pytest.mark.parametrize(
    ("heading", "address", "cell"),
    [
        ("pulse", "R0", "500"),
        ("Pulse (ms)", "R0", "500"),
        ("Pulse", "R0", "200 msec"),
        ("Pulse", "R0", "5.00E+02"),
        ("Pulse", "R0", "0,5 s"),
        ("Divisor", "DT0", "1.000"),
        ("Max Value", "DT0", "1.500"),
        ("Raw Low;Raw High;Eng Low;Eng High", "DT0", "0;4.000;0;100"),
        ("Bit", "DT0", "17"),
        ("Bit", "DT0", "bit 3"),
        ("Bits", "DT0", "[7:4]"),
        ("Bits", "DT0", "7-Apr"),
        ("type;length;Layout", "DT0", "string;4;FP-WIN"),
    ],
)
def test_a_value_that_is_badly_written_is_no_remark(read, heading, address, cell):
    tags = read(f"name;address;writable;{heading}\na;{address};yes;{cell}\nb;DT9;yes\n")
    assert [tag.writable for tag in tags.values()] == [False, True]
    assert "list:2: " in read.warnings


@pytest.mark.parametrize(
    ("heading", "address", "cell"),
    [
        ("Pulse", "R0", "0"),
        ("Pulse", "R0", "1 per litre"),
        ("Layout", "DT0", "2"),
        ("Min Value;Max Value", "R0", "0;1"),
        ("Raw Low;Raw High;Eng Low;Eng High", "DT0", "0;0;0;0"),
    ],
)
def test_a_number_that_could_not_change_its_tag_refuses_no_write(read, heading, address, cell):
    assert read(f"name;address;writable;{heading}\na;{address};yes;{cell}\n")["a"].writable
