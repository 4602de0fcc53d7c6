"""SQL that turns one trimmed string into a value, or fails with the column and the value."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.files.options import InputOptions
from spark_enet.files.written.amounts import MINUS, without_unit_sql
from spark_enet.files.written.spelling import AMBIGUOUS, Spelling
from spark_enet.files.written.values import INFINITY, Column, missing_numbers, numeric_markers

_AS_MISSING = "list it in --na-values or set --bad-values missing if it means missing"


def as_number(
    cell: str, name: str, column: Column, options: InputOptions, keep_type: bool = False, bad: str | None = None
) -> str:
    """A double or, with `keep_type`, the column's own bigint or boolean.

    A cell that is no number fails, unless there is a `bad` value for it. One whose mark is ambiguous always fails.
    """
    if column.type == "boolean":
        truth = f"lower({cell}) = 'true'"
        branches = f"WHEN lower({cell}) IN ('true', 'false') THEN {truth if keep_type else f'double({truth})'}"
        otherwise = bad or _fail(cell, name, sql.text(f", which is neither true nor false. Mend it, {_AS_MISSING}."))
    elif column.type == "bigint" and keep_type:
        branches = f"WHEN try_cast({cell} AS bigint) IS NOT NULL THEN try_cast({cell} AS bigint)"
        problem = sql.text(", which is not a 64-bit whole number like those above it. Mend it, or use --categorical.")
        otherwise = _fail(cell, name, problem)
    else:
        branches = _double_branches(cell, column.spelling)
        otherwise = _fail(cell, name, _why_not_a_number(cell, column.spelling))
        if bad is not None:
            otherwise = f"IF({_is_ambiguous(cell, column.spelling)}, {otherwise}, {bad})"
    is_truth = column.type == "boolean" and keep_type
    return _or_missing(cell, branches, otherwise, options, is_number=not is_truth)


def number_or_null(cell: str, column: Column, options: InputOptions) -> str:
    truth = f"WHEN lower({cell}) IN ('true', 'false') THEN double(lower({cell}) = 'true')"
    return _or_missing(
        cell, truth if column.type == "boolean" else _double_branches(cell, column.spelling), "NULL", options
    )


@dataclass(frozen=True)
class Batch:
    """Many cells of the array `row` turned into doubles by one expression, in the column `alias`.

    A cell that is no number becomes NaN, which no other cell gives. If its column is used, it then fails or gets the
    `bad` value, as in `as_number`.
    """

    row: str
    positions: Sequence[int]
    alias: str
    bad: str | None = None

    def converted(self, frame: DataFrame, spelling: Spelling, options: InputOptions) -> DataFrame:
        written = f"transform(array({', '.join(map(str, self.positions))}), i -> {self.row}[i])"
        double = _or_missing("c", _double_branches("c", spelling), "double('NaN')", options)
        quote = sql.text("'")
        fault = f"concat(substring(c, 1, 80), {quote}, {_why_not_a_number('c', spelling)})"
        if self.bad is not None:
            fault = f"IF({_is_ambiguous('c', spelling)}, {fault}, NULL)"
        faults = f"IF(array_contains({self.alias}, double('NaN')), transform({written}, c -> {fault}), NULL)"
        # explode keeps the optimizer from copying the whole conversion into each filter on a column.
        frame = frame.selectExpr("*", f"explode(array(transform({written}, c -> {double}))) AS {self.alias}")
        return frame.selectExpr("*", f"explode(array({faults})) AS {self.alias}_faults")

    def number(self, index: int, name: str) -> str:
        failure = sql.fail(sql.text(f"Column {name!r} holds '"), f"{self.alias}_faults[{index}]")
        if self.bad is not None:
            failure = f"IF({self.alias}_faults[{index}] IS NULL, {self.bad}, {failure})"
        return f"nanvl({self.alias}[{index}], {failure})"


def as_text(cell: str, name: str, missing: Sequence[str], check_encoding: bool = False) -> str:
    branches = f"WHEN {cell} IN ({_listed(missing)}) THEN NULL"
    if check_encoding:
        problem = sql.text(
            ", which has bytes that do not fit the encoding of the file's start. Name the encoding with --encoding, "
            "such as cp1252."
        )
        branches += f" WHEN {cell} RLIKE '\ufffd' THEN {_fail(cell, name, problem)}"
    return f"CASE {branches} ELSE {cell} END"


def with_zeros(text: str, zeros: str) -> str:
    """Whole numbers in one spelling, so that 1 and 1.0 are one level."""
    return f"regexp_replace({text}, '^(-?[0-9]+)(?:[.]0+)?$', '$1{zeros}')"


def as_array(cell: str, name: str) -> str:
    failure = _fail(cell, name, sql.text(", which is not a list of numbers."))
    # Spark 3.5.0 crashes while it words its own error for a bad item, so none may reach its parser.
    numbers = sql.text(r"^\[(?:[-+.,0-9eE\s]|null)*+\]$")
    parsed = f"IF({cell} RLIKE {numbers}, from_json({cell}, 'array<double>'), NULL)"
    return f"CASE WHEN {cell} IS NOT NULL THEN coalesce({parsed}, {failure}) END"


def _or_missing(cell: str, branches: str, otherwise: str, options: InputOptions, is_number: bool = True) -> str:
    missing = f"WHEN {cell} IS NULL OR lower({cell}) IN ({_listed(missing_numbers(options))}) THEN NULL"
    # The user's markers may be numbers, such as -999; the usual ones are not, and can wait.
    ordered = f"{missing} {branches}" if options.markers else f"{branches} {missing}"
    value = f"CASE {ordered} ELSE {otherwise} END"
    return unless_marked(value, options) if is_number else value


def unless_marked(number: str, options: InputOptions) -> str:
    markers = ", ".join(map(sql.number, numeric_markers(options)))
    return f"IF({number} IN ({markers}), NULL, {number})" if markers else number


def number_patterns(spelling: Spelling) -> tuple[str, str]:
    """For a number without its unit, and for a negative one in brackets. Python and Java read them alike."""
    pattern = f"(?:{spelling.pattern}|{INFINITY})".replace("[+-]", f"[-+{MINUS}]")
    return f"^{pattern}$", f"^[(](?![-+{MINUS}]){pattern.replace('$', '[)]$')}[)]$"


def _double_branches(cell: str, spelling: Spelling) -> str:
    # A cast alone would take Java's 12d and 3f for numbers.
    pattern, in_brackets = number_patterns(spelling)
    marks, bare = MINUS + spelling.decimal + spelling.thousands, _bare(cell, spelling)
    is_number = f"{bare} RLIKE {sql.text(pattern)}"
    value = f"try_cast(translate({bare}, {sql.text(marks)}, '-.') AS double)"
    if spelling.required:
        is_number += f" AND (contains({cell}, {sql.text(spelling.unit or '')}) OR {cell} RLIKE '^[0.,]+$')"
    if spelling.unit is not None:
        return f"WHEN {is_number} THEN {value}"
    if spelling.decimal == "." and "." not in spelling.thousands:
        value = f"coalesce(try_cast({cell} AS double), {value})"
    # The first negative amount may lie past the sample.
    negative = f"try_cast(translate({cell}, {sql.text(f'({marks[1:]})')}, '-.') AS double)"
    return f"WHEN {is_number} THEN {value} WHEN {cell} RLIKE {sql.text(in_brackets)} THEN {negative}"


def _bare(cell: str, spelling: Spelling) -> str:
    return cell if spelling.unit is None else without_unit_sql(cell, spelling.unit)


def _why_not_a_number(cell: str, spelling: Spelling) -> str:
    what = (
        f" in {spelling.unit}, the column's unit. Mixed units cannot be fitted: convert" if spelling.unit else ". Mend"
    )
    stray = sql.text(
        f", which is not a number{what} it, {_AS_MISSING}, set --decimal or --thousands if it is a number, or name "
        "the column in --categorical."
    )
    ambiguous = sql.text(
        ", where the mark could set off decimals or thousands. Say which with --decimal point or --decimal comma."
    )
    return f"IF({_is_ambiguous(cell, spelling)}, {ambiguous}, {stray})" if spelling.may_be_ambiguous else stray


def _is_ambiguous(cell: str, spelling: Spelling) -> str:
    return f"{_bare(cell, spelling)} RLIKE {sql.text(f'^{AMBIGUOUS}$')}" if spelling.may_be_ambiguous else "false"


def _fail(cell: str, name: str, problem: str) -> str:
    return sql.fail(sql.text(f"Column {name!r} holds '"), f"substring({cell}, 1, 80)", sql.text("'"), problem)


def _listed(words: Sequence[str]) -> str:
    return ", ".join(map(sql.text, words))
