"""What a column of written values holds."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from spark_enet.files.names import folded
from spark_enet.files.options import InputOptions
from spark_enet.files.written import amounts
from spark_enet.files.written.spelling import PLAIN, Evidence, Spelling, is_number, spelling

MISSING_TEXT = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "NaN", "nan", "\\N")
# These could name a category, so they are missing only among numbers. Spark hands on JSON's NaN in quotes.
_MISSING_NUMBER = (*MISSING_TEXT, "None", "?", ".", '"NaN"')
INFINITY = "[+-]?(?:inf|Inf|INF|infinity|Infinity)"


@dataclass(frozen=True)
class Column:
    """`type` is double, bigint, boolean, array or string: the SQL type that loses nothing of the sample.

    `mark` is the decimal mark, if a flag or some values have shown it. `words` are no missing values here, as they are
    elsewhere. Where the column is a category, its whole numbers are written with `zeros`, such as ".0".
    """

    kind: str
    type: str
    spelling: Spelling = field(default_factory=Spelling)
    remark: str = ""
    has_words: bool = False
    mark: str | None = None
    words: tuple[str, ...] = ()
    zeros: str | None = None
    counts_up: bool = False
    years: bool = False


_WHOLE = re.compile("[+-]?[0-9]+")
_WITH_ZEROS = re.compile(r"-?[0-9]+(\.0+|)")
_ZERO_PADDED = re.compile("0[0-9]+")
_PLACEHOLDER = re.compile(r"[^\w\s]{1,3}")  # such as a dash
_ODD_DIGITS = re.compile(r"[-+\u2013\uff0d]?\d[\d.,\uff0e]*")  # a number, which is then refused, and no category
_CODE = re.compile("(?!(?:YES|NO)$)[A-Z]{2,5}(?:[-/&][A-Z]+)?")
FEWEST_COUNTED = 10
_BOTH_MARKS = "the file has both decimal marks, and 1.234 is read as a fraction here (--decimal sets one for all)"
_DATE = re.compile(r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?)(?:[ T]\d\d?:.*)?|\d\d?:\d\d:\d\d")


def missing_numbers(options: InputOptions) -> list[str]:
    """The words for a missing number, in lower case."""
    words = _MISSING_NUMBER if options.na_values is None else ("",)
    return sorted({word.lower() for word in (*words, *options.markers)})


def missing_texts(options: InputOptions, kept: Sequence[str] = ()) -> list[str]:
    words = (*(MISSING_TEXT if options.na_values is None else ("",)), *options.markers)
    return [word for word in words if not word or word not in kept]


def numeric_markers(options: InputOptions) -> list[float]:
    """A marker such as -200 stands for -200.0 too."""
    return [float(word) for word in options.markers if re.fullmatch(Spelling().plain, word)]


def _amount(value: str) -> tuple[str, str] | None:
    found = (value, "") if is_number(value) else amounts.split(value)
    return found if found and is_number(found[0]) else None


def looks_numeric(value: str, unit: str = "") -> bool:
    """With a currency or a percent sign too, or with that `unit`."""
    return _is_numeric(value, _amount(value), unit)


def _is_numeric(value: str, found: tuple[str, str] | None, unit: str) -> bool:
    """`found` is the value as an amount."""
    if found:
        return amounts.is_known(found[1]) or found[1] == unit
    if _ODD_DIGITS.fullmatch(value):
        return is_number(re.sub(r"\d", "1", value.lstrip("-+\u2013\uff0d")).replace("\uff0e", "."))
    return bool(re.fullmatch(INFINITY, value))


def is_boolean(value: str) -> bool:
    return value.lower() in ("true", "false")


def describe_columns(
    samples: Mapping[str, Iterable[str]], options: InputOptions, complete: bool, point_is_usual: bool
) -> dict[str, Column]:
    """Describe each column from its sampled values.

    `point_is_usual` says that the format reads 1.234 as a fraction, as JSON and comma-separated files do.
    """
    missing = set(missing_numbers(options))
    columns, evidence = {}, {}
    for name, sample in samples.items():
        seen = Counter(sample)
        count = Counter({value: n for value, n in seen.items() if value.lower() not in missing})
        columns[name], numbers = _column(count, complete)
        if columns[name].kind == "text" and options.na_values is None and all(map(_CODE.fullmatch, count)):
            remark = "NA is taken for a code like the others (--na-values NA makes it missing)" * ("NA" in seen)
            columns[name] = replace(columns[name], words=("NA",), remark=remark)
        evidence[name] = Evidence.of(numbers)
    marks = _decimal_marks(evidence, options.known.decimals, point_is_usual)
    in_file = Evidence.pooled(evidence.values())
    for name, column in columns.items():
        mark, usual = marks[name], point_is_usual
        if mark == "." and in_file.comma and _only_by_custom(evidence[name], options, name):
            if in_file.comma.total() > in_file.point.total():
                mark, usual = None, False  # so that its values are refused
            else:
                column = replace(column, remark=_BOTH_MARKS)
        columns[name] = _with_spelling(name, column, mark, options, usual)
    return columns


def _decimal_marks(
    evidence: Mapping[str, Evidence], known: Mapping[str, str], point_is_usual: bool
) -> dict[str, str | None]:
    """A column's own numbers settle its mark; failing that, those of the other columns do if they agree.

    Columns that only bear out the mark that is `known` to a model say nothing of the others.
    """
    if point_is_usual and not known:
        evidence = {name: each.with_fractions() for name, each in evidence.items()}
    own = {name: each.mark(each.ambiguous) for name, each in evidence.items()}
    news = [name for name, mark in own.items() if mark and mark != known.get(folded(name))]
    if len({own[name] for name in news}) != 1:
        return own
    others = Evidence.pooled(evidence[name] for name in news)
    return {name: mark or others.mark(evidence[name].ambiguous) for name, mark in own.items()}


def _only_by_custom(evidence: Evidence, options: InputOptions, name: str) -> bool:
    """Whether nothing but the format's custom, or another column, makes this one's 1.234 a fraction."""
    is_given = options.decimal or options.thousands is not None or folded(name) in options.known.decimals
    return not is_given and bool(evidence.ambiguous) and not evidence.point


def _with_spelling(name: str, column: Column, seen: str | None, options: InputOptions, point_is_usual: bool) -> Column:
    """`seen` is the decimal mark that the values show. A flag overrules it, and a model's stands in for it."""
    known = options.known
    before, unit = known.decimals.get(folded(name)), column.spelling.unit
    mark = seen or before or ("." if unit in amounts.WITH_POINTS and point_is_usual else None)
    alike = options.thousands is None and before is not None and (options.decimal or mark) == before
    found = spelling(replace(options, thousands=known.thousands) if alike else options, mark, point_is_usual)
    found = replace(found, unit=unit, required=column.spelling.required)
    if unit and (unit_before := known.units.get(folded(name), unit)) != unit:
        found = replace(found, unit=unit_before)  # so that these values are refused
    is_shown = column.kind == "number" and (mark or options.decimal or options.thousands in (".", ","))
    zeros = column.zeros if found.decimal == "." else None
    return replace(column, spelling=found, mark=found.decimal if is_shown else None, zeros=zeros)


def _column(count: Counter[str], complete: bool) -> tuple[Column, Counter[str]]:
    """And its numbers, without their unit."""
    total, none = count.total(), Counter[str]()
    if not total:
        # As a number column it fails aloud if words follow; as text it would take numbers for categories.
        return Column("number", "double", remark="empty at the start, so taken for numbers"), none
    if all(_WHOLE.fullmatch(value) for value in count):
        return _whole_numbers(count, complete), none
    plain = {value: count[value] for value in filter(PLAIN.fullmatch, count)}
    others = {value: n for value, n in count.items() if value not in plain}
    found = {value: amount for value in others if (amount := _amount(value))}
    unit = amounts.unit_of(count, {value: (value, "") for value in plain} | found) if found else ""
    numeric = sum(plain.values()) + sum(n for value, n in others.items() if _is_numeric(value, found.get(value), unit))
    placeholders = sum(n for value, n in others.items() if _PLACEHOLDER.fullmatch(value))
    has_many_numbers = len(plain) + len(found) >= FEWEST_COUNTED  # then a dash is a missing one, and no level
    if 2 * numeric >= total - (placeholders if has_many_numbers else 0):
        numbers, column = Counter(plain), Column("number", "double", has_words=numeric < total, zeros=_zeros(count))
        for value, (number, _) in found.items():
            numbers[number] += count[value]
        if unit or any(value.endswith((")", "-")) for value in found):
            remark = f"amounts in {unit}, read as the numbers written" if unit else "(1.5) and 1.5- are read as -1.5"
            column = replace(column, spelling=Spelling(unit=unit, required=unit in ("%", "‰")), remark=remark)
        return column, numbers
    if 2 * sum(n for value, n in count.items() if is_boolean(value)) > total:
        return Column("number", "boolean"), none
    if 2 * sum(n for value, n in count.items() if _DATE.fullmatch(value)) > total:
        return Column("other", "string"), none
    return Column("text", "string"), none


def _whole_numbers(count: Counter[str], complete: bool) -> Column:
    if any(_ZERO_PADDED.fullmatch(value) and int(value[:30]) for value in count):
        return Column("text", "string", remark="codes with leading zeros, so taken for text")
    if any(len(value) > 20 or abs(int(value)) >= 2**63 for value in count):
        return Column("text", "string", remark="too many digits for a number, so taken for text")
    # Past the sample a fraction may follow whole numbers, so bigint is only for what a double would round.
    exact = complete or any(abs(int(value)) > 2**53 for value in count)
    years = all(1700 <= int(value) <= 2100 for value in count)
    return Column("number", "bigint" if exact else "double", zeros="", counts_up=_counts_up(count), years=years)


def _counts_up(count: Counter[str]) -> bool:
    """Row numbers, from which some rows may have been deleted."""
    numbers = [int(value) for value in count]
    if len(numbers) < max(count.total(), FEWEST_COUNTED):
        return False
    return sum(after == before + 1 for before, after in pairwise(numbers)) >= 0.8 * len(numbers)


def _zeros(count: Counter[str]) -> str:
    ends = Counter[str]()
    for whole in filter(None, map(_WITH_ZEROS.fullmatch, count)):
        ends[whole[1]] += count[whole[0]]
    return ends.most_common(1)[0][0] if ends else ""
