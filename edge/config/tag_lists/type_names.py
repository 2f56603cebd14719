"""The type cell of a tag list, as other tools and manuals write it."""

import re
from collections.abc import Mapping
from functools import lru_cache

from edge.config.settings import TYPE_ALIASES, fold
from edge.config.tag_lists.words import Vocabulary
from edge.protocols.values import TYPES

_WORDS = Vocabulary(
    {
        "unsigned": "unsigned u uint 符号なし 符号無し 符号無 无符号 無符號",
        "signed": "signed s i sint 符号付き 符号付 符号あり 符号有 有符号 有符號",
        "int": "int integer 整数 整型 整形",
        "word": "word ワード 字",
        "byte": "byte char バイト 字节",
        "short": "short 短",
        "long": "long 長 长",
        "double": "double ダブル 倍精度 倍長 双 双精度",
        "float": "float floating real f fp single 実数 浮動小数点 浮点 实数 単精度 单精度",
        "bcd": "bcd",
        "bit": "bit bits ビット 位",
        "bool": "bool boolean digital discrete 布尔 开关量 ブール 接点",
        "string": "string str ascii text 文字列 字符串",
        "": "t type point precision ieee bin 型 数",
    }
)
_STRUCT = dict(
    zip(
        "bBhHiIlLqQfd",
        [*(f"{u}int{n}" for n in (8, 16, 32, 32, 64) for u in ("", "u")), "float32", "float64"],
        strict=True,
    )
)
_IEC_ARRAY = re.compile(r"array\[(-?\d+)\.\.(-?\d+)\]of(\w+)")
_SIZED = re.compile(r"(.+?)[\[(](\d{1,6})[\])]|(string|str|ascii)(\d{1,4})")
_NO_EQUAL = re.compile(
    r"l?(date|time|tod|dt|dtl|s5time|date_?and_?time|date_?time|time_?of_?day)|wstring.*|struct"
)


def has_no_equal(text: str) -> bool:
    """Whether it is a well-known type that we cannot decode."""
    return bool(_NO_EQUAL.fullmatch(fold(text)))


@lru_cache(1024)
def keys_of(text: str) -> Mapping[str, str] | None:
    """The keys of a tag that a type cell stands for, and the `first` index of an array. None if unknown."""
    word = fold(text)
    if word in TYPE_ALIASES:
        return {"type": TYPE_ALIASES[word]}
    if word == "default":
        return {}
    if len(code := text.strip()) == 2 and code[0] in "<>" and code[1] in _STRUCT:  # as Python's struct has it
        keys = {"type": _STRUCT[code[1]]} | ({"byte_order": "little"} if code[0] == "<" else {})
        return keys | ({} if code[1] in "bBhH" else {"word_order": "big" if code[0] == ">" else "little"})
    if (array := _IEC_ARRAY.fullmatch(word)) and (kind := _type(array[3])) not in (None, "string"):
        return {"type": str(kind), "count": str(int(array[2]) - int(array[1]) + 1), "first": array[1]}
    if (sized := _SIZED.fullmatch(word)) and (kind := _type(base := sized[1] or sized[3])):
        size = sized[2] or sized[4]
        if kind == "string" or base == "char":
            return {"type": "string", "length": size}
        if word.endswith("]"):  # INT(16) could be a width
            return {"type": kind, "count": size}
    return {"type": kind} if (kind := _type(re.sub(r"(?i)\s*array$", "", text.strip()))) else None


def _type(text: str) -> str | None:
    if (word := fold(text)) in TYPE_ALIASES:
        return TYPE_ALIASES[word]
    spelt = {"ulong": "unsigned long"}.get(word) or re.sub(r"(?i)long\s*long", " int 64 ", text)
    spelt = re.sub(r"(?i)long\s*real", "double", re.split(r"(?i)/\s*(bit ?string|ビット列)", spelt)[0])
    spelt = re.sub(r"(?i)(\d)[ -]?(bytes?|バイト|字节)", lambda size: f" {8 * int(size[1])} bit ", spelt)
    listed = [part for part in _WORDS.parts(spelt) if part not in ("", "754")]
    parts = set(listed)
    if (
        any(listed.count(part) > 1 for part in parts - {"int", "float"})
        or parts >= {"long", "word"}
        or parts >= {"long", "float"}
    ):
        return None
    widths = {part for part in parts if part.isdecimal()}
    words = parts - widths - ({"bit"} if widths else set())
    if not widths and words in ({"bit"}, {"bool"}, {"string"}):
        return "string" if "string" in words else "bool"
    if (
        not words
        or len(widths) > 1
        or words & {"?", "bool", "bit", "string"}
        or {"signed", "unsigned"} <= words
    ):
        return None
    if "float" in words or words == {"double"}:
        family, usual = "float", 64 if "double" in words else 32
    else:
        unsigned = "unsigned" in words or ("signed" not in words and words & {"word", "byte"})
        family = "bcd" if "bcd" in words else "uint" if unsigned else "int"
        usual = 32 if words & {"long", "double"} else 8 if "byte" in words else 16
    if widths and words & {"word", "byte", "short", "long", "double"} and widths != {str(usual)}:
        return None  # as in `2 words`, or `8 word integer`
    kind = f"{family}{widths.pop() if widths else usual}"
    return kind if kind in TYPES and not (word.isascii() and len(word) == 1) else None


def bytes_of(text: str) -> int:
    """Of a number's type. Any other counts as a word."""
    return int(re.sub(r"\D", "", (keys_of(text) or {}).get("type", "")) or 16) // 8
