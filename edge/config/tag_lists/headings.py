"""What the heading of a column says, before its cells are looked at."""

import re
from collections.abc import Collection
from difflib import get_close_matches

from edge.config.settings import fold
from edge.config.tag_lists.words import Vocabulary

# These whole names need no confirming. Adding one would change, unasked, what a write sends for lists that
# have such a column, so new words belong in _WORDS.
_NAMES = {
    "name": "name tag tagname identifier variable symbol 名前 名称 タグ タグ名 変数名 信号名 "
    "标签 标签名 变量名 点位名称 名稱",
    "address": "address addr fpaddress plcaddress アドレス plcアドレス デバイス 地址 位址",
    "type": "type datatype 型 データ型 データ形式 データタイプ タイプ 类型 数据类型 類型 資料型態",
    "length": "length stringlength 長さ 文字数 长度",
    "encoding": "encoding 文字コード 编码",
    "word_order": "wordorder",
    "byte_order": "byteorder",
    "scale": "scale factor multiplier gain 倍率 係数 スケール 系数 比例",
    "offset": "offset オフセット 偏移",
    "deadband": "deadband 不感帯 死区",
    "unit": "unit units engunits engineeringunits 単位 单位 單位",
    "description": "description comment 説明 コメント 備考 备注 描述 说明 注释 說明",
    "writable": "writable writeable 書込 書込み 書き込み 書込可 可写",
    "min": "min minimum 最小 最小値 下限 下限値 下限值 最小值",
    "max": "max maximum 最大 最大値 上限 上限値 上限值 最大值",
    "scan": "scan 周期 スキャン",
    "count": "count 個数 点数 数量",
    # Other tools' columns, which `exports` turns into ours.
    "access": "access clientaccess attribute readwrite rw",
    "scan_ms": "scanrate scanms scanratems 周期ms",
    "scaling": "scaling",
    "raw_low": "rawlow",
    "raw_high": "rawhigh",
    "scaled_low": "scaledlow",
    "scaled_high": "scaledhigh",
    "clamp_low": "clamplow",
    "clamp_high": "clamphigh",
    "negate": "negatevalue",
    "group": "group",
    "decimal": "decimal",
    "bias": "bias",
    "class": "class",
    "unused": "respectdatatype scaleddatatype precision value iecaddress initial initialvalue no",
}
_KEYS = {name: key for key, names in _NAMES.items() for name in names.split()}
_PUNCTUATION = re.compile(r"[_.\-/():*#\u200b]")

_REMARK = re.compile(r"[(（\[].*?[)）\]]")
_WORDS = Vocabulary(
    {
        "name": (
            "name names bezeichnung bezeichner nom nombre nome naam nazwa isim имя 名 名称 名前 名稱 이름"
        ),
        "thing": "tag point signal variable var symbol label item parameter param identifier datapoint "
        "object タグ 信号 変数 ラベル 項目 シンボル 标签 变量 点位 点 参数 變數 태그",
        "address": "address addr adr adress adresse adres adresa direccion indirizzo endereco адрес "
        "アドレス 番地 地址 位址 주소",
        "place": "register reg registro registre device io operand location memory デバイス レジスタ 寄存器 "
        "暫存器 软元件",
        "type": "type datatype typ datentyp tipo format 型 形式 タイプ 種別 类型 類型 型態 格式 타입",
        "size": "size length len count qty quantity words registers elements anzahl lange laenge サイズ 長 "
        "長さ 数 個数 点数 数量 长度 長度 ワード数",
        "scale": "scale scaling scaler scalar multiplier multiplicator multiplication multiply mult "
        "skalierung echelle escala 倍率 スケール スケーリング 乗数 缩放 倍数",
        "factor": "factor faktor facteur fattore fator gain coefficient coef coeff ratio slope resolution "
        "auflosung 係数 系数 比例 增益 分解能 分辨率",
        "divisor": "divisor divider division divide teiler 除数",
        "decimals": "decimals places digits nachkommastellen dezimalstellen 小数点 小数 小數點 小數",
        "decimal": "decimal dec precision accuracy 精度",
        "offset": "offset bias オフセット 偏移 偏移量",
        "bit": "bit ビット 位",
        "bits": "bits",
        "byte": "byte word バイト ワード 字节",
        "order": "order endian endianness swap swapped signed sign formula conversion 符号 换算 換算",
        "station": "slave station 局番 スレーブ 从站 站号",
        "id": "id",
        "function": "function func fc ファンクション 功能码",
        "null": "null",
        "layout": "layout",
        "pulse": "pulse",
        "deadband": "deadband 不感帯 死区",
        "unit": (
            "unit units uom einheit unite unidad unita unidade birim jednostka eenheid 単位 单位 單位 단위"
        ),
        "description": "description desc descr comment comments remark remarks note notes beschreibung "
        "kommentar commentaire descripcion descrizione descricao aciklama opis 説明 コメント 備考 内容 备注 "
        "描述 说明 注释 說明 설명",
        "access": (
            "access writable writeable write rw zugriff アクセス 読み書き 読書 書込 書込み 書き込み 读写 讀寫"
        ),
        "low": "min minimum low lo lower zero 最小 下限",
        "high": "max maximum high hi upper full 最大 上限",
        "raw": "raw 生値 原始",
        "scaled": "scaled eng engineering eu 工学 工程",
        # Words that add nothing to the meaning.
        "": "plc hmi scada modbus data daten value values val logical start starting first of the by no "
        "number num nr index position pos limit range read r w level mode numeric データ 値 番号 位置 "
        "桁 桁数 以下 先頭 開始 数据 值 起始 位数 号 資料",
    }
)
_ALONE = ("null", "layout", "pulse", "deadband", "access", "bits")
_BY_SIDE = {"raw": "raw_{}", "scaled": "scaled_{}"}
MORE_THAN_ONE_READING = "?"


def key_of(heading: str) -> str | None:
    return _KEYS.get(_PUNCTUATION.sub("", fold(heading)))


def parts_of(heading: str) -> list[str]:
    return [part for part in _WORDS.parts(heading) if part]


def guess(heading: str) -> str | None:
    """What the parts of a heading suggest. The cells must bear out an address and a type."""
    if len(heading) > 60:
        return None
    parts = set(parts_of(_REMARK.sub(" ", heading)) or parts_of(heading))
    rest = parts - {"thing", "place", "id"}
    if "bit" in parts and rest <= {"bit", "offset", "address"}:
        return "bit"
    if "station" in parts or parts == {"unit", "id"}:
        return "station"
    if "function" in parts:
        return "table"
    if parts & {"scale", "factor", "divisor"} and parts & {"description", "type", "unit", "name"}:
        return MORE_THAN_ONE_READING
    for key in ("address", "description", "type"):
        if key in parts:
            return key
    if "name" in parts or (parts and not rest):
        return "place" if "place" in parts and "name" not in parts else "name"
    if "unit" in parts:
        return "unit" if rest <= {"unit", "scaled"} else None
    return _of_values(rest, parts)


def _of_values(rest: set[str], parts: set[str]) -> str | None:
    for side, ours in (("low", "min"), ("high", "max")):
        others = rest - {side} - ({"scale"} if rest & _BY_SIDE.keys() else set())  # as in Raw Full Scale
        if side in rest and len(others) <= 1 and others <= _BY_SIDE.keys():
            return _BY_SIDE[others.pop()].format(side) if others else ours
    rest = rest - {"low"} if "offset" in rest else rest  # a zero offset
    for key, beside in (
        ("divisor", {"scale", "factor"}),
        ("decimals", {"decimal", "size", "bit"}),
        ("offset", {"scale", "scaled"}),
        ("scale", {"factor", "order", "scaled"}),
        ("factor", {"order"}),
    ):
        if key in rest and rest <= {key, *beside} and not (key == "offset" and "place" in parts):
            return key.replace("factor", "scale")
    if rest == {"decimal"} and "thing" in parts:  # decimal point
        return "decimals"
    if len(rest) == 1 and (key := next(iter(rest))) in _ALONE:
        return key.replace("null", "null_values")
    doubtful = {"size", "scale", "factor", "divisor", "decimals", "decimal", "order", "bit"}
    return MORE_THAN_ONE_READING if rest & doubtful else None


def may_multiply_or_divide(heading: str) -> bool:
    return fold(heading) not in ("scale", "multiplier")


def misspelt(heading: str, present: Collection[str | None]) -> str | None:
    """The missing column that a heading nearly names, among those whose loss would change a value."""
    missing = [key for key in ("type", "scale", "offset", "deadband", "writable") if key not in present]
    return next(iter(get_close_matches(fold(heading), missing, 1, 0.75)), None)


def letter(index: int) -> str:
    """A column's name in a spreadsheet."""
    return (letter(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)
