import pytest

from topics.bare_values import bare_value
from topics.commands import Rejection


@pytest.mark.parametrize(
    ("type", "payloads", "expected"),
    [
        ("bool", ["ON", "on", "True", "true", "1", '"ON"', '"1"', " true\n"], True),
        ("bool", ["OFF", "off", "False", "false", "0", '"off"', '"0"'], False),
        ("float32", ["12.5", '"12.5"', "+12.5", "1.25e1"], 12.5),
        ("uint64", ["18446744073709551615", '"18446744073709551615"'], 2**64 - 1),
        ("string", ["LOT-1", '"LOT-1"'], "LOT-1"),
        ("string", ["1.50"], "1.50"),
        ("string", ["true", '"true"'], "true"),
        ("string", ['""'], ""),
    ],
)
def test_what_has_one_meaning_is_taken(type, payloads, expected):
    for payload in payloads:
        value = bare_value("t", payload, type)
        assert (value, value.__class__) == (expected, expected.__class__)


@pytest.mark.parametrize(
    ("type", "payloads", "advice"),
    [
        ("bool", ["2", "yes", "1.0", "null", "[true]", "toggle"], "send true or false, ON or OFF"),
        (
            "int16",
            ["ON", "true", "12,5", "010", "12 rpm", "NaN", "0x10", "1_0", "１２", "null"],
            "such as 12.5",
        ),
        ("string", ["null", '{"value": "a"}', '["a"]'], "send the text itself"),
    ],
)
def test_the_rest_is_refused_with_advice(type, payloads, advice):
    for payload in payloads:
        with pytest.raises(Rejection, match=advice):
            bare_value("t", payload, type)
