"""Numbers with a unit, or with an accountant's sign: $1,200.00, 8.90%, 10 kr, (1.5). The number is taken as written."""

import re
from collections import Counter
from collections.abc import Mapping
from functools import cache

from spark_enet import sql
from spark_enet.files.text.records import any_of

SPACES = " \xa0\u202f"
MINUS = "\u2212"
_BLANKS, _SIGNS = f"[{SPACES}]*", f"[-+({MINUS}]?"
_CODES = (
    "AED ARS AUD BDT BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KES KRW MXN MYR NGN "
    "NOK NZD PEN PHP PKR PLN RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR"
)
SYMBOL = "[A-Z]{0,3}[$¢£¥\u0e3f\u20a0-\u20bf\uffe5]"
_BEFORE = rf"{SYMBOL}|%|{_CODES.replace(' ', '|')}|(?:[Kk]r|Fr|Rs|Rp|RM)\.?"
_MONEY_OR_SHARE = re.compile(f"{_BEFORE}|‰|zł|Kč|Ft|lei|元|円")
_MEASURE = r"[°µ]?[^\W\d_]{1,10}[²³23]?(?:/[^\W\d_]{1,10}[²³23]?)?\.?|°"
_AMOUNT = re.compile(
    rf"({_SIGNS}){_BLANKS}(?:({_BEFORE}){_BLANKS})?({_SIGNS})([.,]?[0-9](?:[0-9.,'\u2019{SPACES}]*[0-9])?|-)([-)]?)"
    rf"(?:({_BLANKS})({_MONEY_OR_SHARE.pattern}|{_MEASURE}))?([-)]?)"
)
_SIGNED = re.compile(r"\(([^-+]*)\)|([^-+]*)-")
WITH_POINTS = ("$", "US$", "USD", "£", "GBP")  # where these are at home, 1,200 is a whole number
MANY_VALUES, MOST = 20, 0.8


def split(value: str) -> tuple[str, str] | None:
    """The signed number, as yet unchecked, and the unit, which may be empty."""
    if not (match := _AMOUNT.fullmatch(value)):
        return None
    outer, before, inner, digits, closing, gap, after, last = (part or "" for part in match.groups())
    has_suffix = not gap and re.fullmatch("[A-Za-z]|st|nd|rd|th", after)
    is_code = not is_known(after) and (closing or has_suffix)  # 1-Jan, 12A, 3rd
    if (before and after) or is_code or (digits == "-" and not (before or after)):
        return None
    number = "0" if digits == "-" else (outer + inner + digits + closing + last).replace(MINUS, "-")
    signed = _SIGNED.fullmatch(number)
    return f"-{signed[1] or signed[2]}" if signed else number, before or after


def unit_of(count: Mapping[str, int], amounts: Mapping[str, tuple[str, str]]) -> str:
    """The unit of a column, from the `count` of each sampled value, and those that are `amounts`.

    Any word may be a unit, but only of many values: `36 months` and `60 months` do as well as two levels.
    """
    total, units = sum(count.values()), Counter[str]()
    for value, (_, unit) in amounts.items():
        units[unit] += count[value] * bool(unit)
    for unit, rows in (+units).most_common():
        if unit in "%‰":  # beside mostly bare numbers it is a stray: 5% might stand for 5, or for 0.05
            if 2 * rows >= sum(count[value] for value, (number, _) in amounts.items() if number.strip("0.,")):
                return unit
        elif is_known(unit) or (rows >= MOST * total and len(count) > MANY_VALUES):
            return unit
    return ""


def is_known(unit: str) -> bool:
    return not unit or bool(_MONEY_OR_SHARE.fullmatch(unit))


@cache
def _steps_without(unit: str) -> list[tuple[str, str]]:
    """Patterns and their replacements, which leave the number as `split` gives it. Another unit stays."""
    mark = "".join(f"[{any_of(character)}]" for character in unit)
    steps = [(f"^(?:{_SIGNED.pattern})$", "-$1$2")]
    if unit:
        dash = f"^(?:{mark}{_BLANKS}-|-{_BLANKS}{mark})$"  # a spreadsheet's zero
        steps[:0] = [(dash, "0"), (f"^({_SIGNS}){_BLANKS}{mark}{_BLANKS}|{_BLANKS}{mark}([-)]?)$", "$1$2")]
    return steps


def without_unit(value: str, unit: str) -> str:
    for pattern, replacement in _steps_without(unit):
        value = re.sub(pattern, replacement.replace("$", "\\"), value)
    return value


def without_unit_sql(cell: str, unit: str) -> str:
    for pattern, replacement in _steps_without(unit):
        cell = f"regexp_replace({cell}, {sql.text(pattern)}, '{replacement}')"
    return cell
