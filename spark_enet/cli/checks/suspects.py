"""What was fitted, but was probably not meant to be: row numbers, dates, names, a total and the like."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any
from unicodedata import normalize

from pyspark.sql import DataFrame

from spark_enet import SubsampledElasticNetModel, sql
from spark_enet.cli.checks.faults import is_nearly_an_id
from spark_enet.errors import ColumnFault, by_column
from spark_enet.files.names import shown
from spark_enet.files.table import Table
from spark_enet.files.written.amounts import MANY_VALUES, SYMBOL
from spark_enet.files.written.values import FEWEST_COUNTED, looks_numeric
from spark_enet.results.levels import FEWEST_IDS, MISSING
from spark_enet.sources.columns.roles import Roles

MANY_LEVELS = 0.5  # levels a row
MANY_BAD = 0.1  # of a column's cells
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\.?"
_DAY, _YEAR, _GAP = r"\d\d?(?:st|nd|rd|th)?", r"(?:19|20)\d\d", "[-/., ]*"
_CLOCK = r"\d\d?:\d\d.*"
_DATES = (
    rf"{_YEAR}[01]\d[0-3]\d[T_ -]\d\d.*",
    rf"(?:[a-z]{{3,9}},? )?(?:{_DAY}{_GAP}{_MONTH}|{_MONTH}{_GAP}{_DAY})(?:{_GAP}\d\d(?:\d\d)?)?(?:[T,: ]+{_CLOCK})?",
    rf"{_MONTH}{_GAP}{_YEAR}|{_YEAR}{_GAP}{_MONTH}(?:{_GAP}{_DAY})?",
    rf"(?:{_YEAR}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?)(?:[T, ]+{_CLOCK})?",
    rf"{_YEAR}(?:[-/]\d\d|[- ]?[MQW]\d\d?)|(?:\d\d?/|Q\d[- ]?){_YEAR}",
)
_DATE = re.compile("|".join(f"(?:{pattern})" for pattern in _DATES), re.IGNORECASE)
_DIGITS_AND_MARKS = re.compile(r"[-+(]?\d+(?:[.,'\u2019\s]\d+)+\)?")
_WORD = re.compile(r"[^\W\d_]{3}")
_PUNCTUATION = re.compile(r"""[.,;:!?*'"`\u2019]|(?<=\w)[-_](?=\w)""")
_QUANTITY = re.compile(rf"{SYMBOL} ?[\d.,]+ ?/?[A-Za-z]{{0,6}}|[\d.,]+(?: [A-Za-z/]{{1,6}}|[kKMGT]B?)")
SPREADSHEET_ROWS = 1 << 20
MOST_COLUMNS = 8
ROUNDING = 2e-3  # a total is summed before its terms are rounded for display


def refuse_ids(table: Table, model: SubsampledElasticNetModel, declared: Sequence[str]) -> None:
    """Those that the start of the files did not show to be ids."""
    rows, meant = model.summary.numInstances, set(map(table.resolve, declared))
    for name, levels in model.toLocal().features.levels.items():
        if name not in meant and is_nearly_an_id(len(levels), rows):
            raise ColumnFault(
                f"Column {name!r} has {len(levels):,} levels in {rows:,} rows, as an id has. Leave it out (--exclude)."
            )


def warnings(
    table: Table, fitted: Any, model: SubsampledElasticNetModel, roles: Roles, declared: Sequence[str]
) -> Iterator[str]:
    """A column that the user has `declared` categorical is taken as meant."""
    if roles.vector:
        return
    rows, meant = model.summary.numInstances, set(map(table.resolve, declared))
    for name in _counters(table, model, roles.numbers):
        yield (
            f"Column {name!r} only counts the rows, so its effect says nothing of new ones. Unless it stands for time, "
            "leave it out with --exclude."
        )
    for name, found in model.toLocal().features.levels.items():
        if name in meant or not (levels := [level for level in found if level != MISSING]):
            continue
        if twins := _twins(levels):
            yield (
                f"Column {name!r} has levels that differ only in blanks, punctuation, accents' encoding or letter "
                f"case, such as {' and '.join(map(ascii, twins))}, and each was fitted by itself. If they are one, "
                "mend the file."
            )
        way_out = "Leave it out with --exclude, or name it in --categorical if that is meant."
        if 2 * sum(bool(_DATE.fullmatch(level)) for level in levels) > len(levels):
            yield (
                f"Column {name!r} seems to hold dates, such as {shown(levels[0])}. Each of the {len(levels):,} was "
                f"fitted as a category, and a new date will add nothing. {way_out}"
            )
        elif len(levels) > MANY_VALUES and 2 * sum(bool(_QUANTITY.fullmatch(level)) for level in levels) > len(levels):
            yield (
                f"Column {name!r} seems to hold amounts without one unit, such as {shown(levels[0])} and "
                f"{shown(levels[-1])}. Each of the {len(levels):,} was fitted as a category. Convert them to "
                f"numbers. {way_out}"
            )
        elif numbers := _numbers_among(levels):
            yield (
                f"Column {name!r} seems to hold numbers, such as {shown(numbers[0])}, but each of its {len(levels):,} "
                "values was fitted as a category. If some stand for a missing number, list them in --na-values. "
                f"{way_out}"
            )
        elif rows > FEWEST_IDS and len(levels) > MANY_LEVELS * rows:
            yield (
                f"Column {name!r} has {len(levels):,} levels in {rows:,} rows, as names or ids have, so the model "
                f"learns the rows by heart and its training error is too low. {way_out}"
            )
    if table.format == "csv" and rows <= SPREADSHEET_ROWS:
        numbers = [name for name in (roles.label, *roles.numbers) if name != table.worded_label]
        yield from filter(None, [numbers and total_row(table, fitted, numbers)])


def many_bad_values(model: SubsampledElasticNetModel) -> Iterator[str]:
    summary = model.summary
    rows = summary.numInstances + summary.numSkipped
    if many := {name: count for name, count in summary.badValuesBy.items() if count >= MANY_BAD * rows}:
        yield (
            f"Many cells were no numbers, and were taken for missing: {by_column(many)}, of {rows:,} rows. If they "
            "hold information, mend them or name the column in --categorical."
        )


def _numbers_among(levels: Sequence[str]) -> list[str]:
    """The levels that look like numbers in any spelling, if they are most of the levels or many."""
    numbers = [level for level in levels if _DIGITS_AND_MARKS.fullmatch(level) or looks_numeric(level)]
    return numbers if 2 * len(numbers) > len(levels) or len(numbers) >= FEWEST_COUNTED else []


def _twins(levels: Sequence[str]) -> tuple[str, str] | None:
    """Short codes and ids may well differ in case or punctuation alone."""
    seen: dict[str, str] = {}
    for level in levels:
        plain = normalize("NFKC", level)
        if _WORD.search(plain) and not re.search(r"\d", plain):
            plain = _PUNCTUATION.sub(" ", plain)
        plain = " ".join(plain.split())
        is_word = (
            len(plain) > 2 and (plain.islower() or plain.isupper() or plain.istitle()) and not re.search(r"\d", plain)
        )
        if (first := seen.setdefault(plain.casefold() if is_word else plain, level)) != level:
            return first, level
    return None


def _counters(table: Table, model: SubsampledElasticNetModel, numbers: Sequence[str]) -> list[str]:
    """Only a column that is spread about as widely as row numbers is looked at."""
    summary = model.summary
    sds, rows = dict(zip(model.featureNames, summary.featureStandardDeviations, strict=True)), summary.numInstances
    counting = math.sqrt((rows**2 - 1) / 12)  # the standard deviation of 1, 2, ..., rows
    seen = table.examine([name for name in numbers if rows >= FEWEST_COUNTED and sds[name] > 0.8 * counting])
    shuffled = {name for name in seen if math.isclose(sds[name], counting, rel_tol=1e-9)}
    return [name for name, column in seen.items() if (column.counts_up or name in shuffled) and not column.years]


def total_row(table: Table, fitted: DataFrame, numbers: Sequence[str]) -> str | None:
    """A warning for a row that, in two columns or in the only one, holds the sum of all the others."""
    numbers = numbers[:MOST_COLUMNS]
    names = [f"nanvl({sql.SPARK.as_double(sql.name(name))}, NULL)" for name in numbers]
    figures = fitted.selectExpr(*(f"array(sum({n}), min({n}), max({n}), count_if({n} != 0))" for n in names)).first()
    matches = [
        f"int(coalesce(abs({name} - {sql.number(total / 2)}) <= {sql.number(ROUNDING * abs(total))}, false))"
        for name, (total, low, high, filled) in zip(names, figures or (), strict=True)
        if filled > 3 and min(abs(low - total / 2), abs(high - total / 2)) < ROUNDING * abs(total)
    ]
    least = min(2, len(names))
    if len(matches) < least:
        return None
    row = table.frame(numbers, verbatim=True).where(f"{' + '.join(matches)} >= {least}").first()
    if row is None:
        return None
    cells = ", ".join("" if cell is None else f"{cell:.10g}" if isinstance(cell, float) else str(cell) for cell in row)
    return (
        f"The row {shown(cells)} holds the sums of the other rows, as a spreadsheet's total does, and it was fitted "
        "with them. Delete it, or leave it out with --where."
    )
