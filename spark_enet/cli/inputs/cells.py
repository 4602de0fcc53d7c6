"""SQL that turns one trimmed string into a value, or fails with the column and the value."""

from collections.abc import Sequence

from spark_enet import sql
from spark_enet.cli.inputs.options import InputOptions
from spark_enet.cli.inputs.values import AMBIGUOUS, INFINITY, MINUS, Column, Spelling, missing_numbers


def as_number(cell: str, name: str, column: Column, options: InputOptions, keep_type: bool = False) -> str:
    """A double or, with `keep_type`, the column's own bigint or boolean."""
    if column.type == "boolean":
        truth = f"lower({cell}) = 'true'"
        branches = f"WHEN lower({cell}) IN ('true', 'false') THEN {truth if keep_type else f'double({truth})'}"
        problem = sql.text(", which is neither true nor false. Mend it, or list it in --na-values.")
    elif column.type == "bigint" and keep_type:
        branches = f"WHEN try_cast({cell} AS bigint) IS NOT NULL THEN try_cast({cell} AS bigint)"
        problem = sql.text(", which is not a 64-bit whole number like those above it. Mend it, or use --categorical.")
    else:
        branches, problem = _double_branches(cell, column.spelling), _why_not_a_number(cell, column.spelling)
    missing = f"WHEN {cell} IS NULL OR lower({cell}) IN ({_listed(missing_numbers(options))}) THEN NULL"
    # The user's markers may be numbers, such as -999; the usual ones are not, and can wait.
    ordered = f"{branches} {missing}" if options.na_values is None else f"{missing} {branches}"
    return f"CASE {ordered} ELSE {_fail(cell, name, problem)} END"


def as_text(cell: str, name: str, missing: Sequence[str], check_encoding: bool = False) -> str:
    branches = f"WHEN {cell} IN ({_listed(missing)}) THEN NULL"
    if check_encoding:
        problem = sql.text(
            ", which has bytes that do not fit the encoding of the file's start. Name the encoding with --encoding, "
            "such as cp1252."
        )
        branches += f" WHEN {cell} RLIKE '\\uFFFD' THEN {_fail(cell, name, problem)}"
    return f"CASE {branches} ELSE {cell} END"


def as_array(cell: str, name: str) -> str:
    failure = _fail(cell, name, sql.text(", which is not a list of numbers."))
    return f"CASE WHEN {cell} IS NOT NULL THEN coalesce(from_json({cell}, 'array<double>'), {failure}) END"


def _double_branches(cell: str, spelling: Spelling) -> str:
    # A cast alone would take Java's 12d and 3f for numbers.
    pattern = f"^(?:{spelling.pattern}|{INFINITY})$".replace("[+-]", f"[-+{MINUS}]")
    cleaned = f"translate({cell}, {sql.text(MINUS + spelling.decimal + spelling.thousands)}, '-.')"
    value = f"try_cast({cleaned} AS double)"
    if spelling.decimal == "." and "." not in spelling.thousands:
        value = f"coalesce(try_cast({cell} AS double), {value})"
    return f"WHEN {cell} RLIKE {sql.text(pattern)} THEN {value}"


def _why_not_a_number(cell: str, spelling: Spelling) -> str:
    stray = sql.text(
        ", which is not a number. Mend it, list it in --na-values if it means missing, set --decimal or --thousands "
        "if it is a number, or name the column in --categorical."
    )
    if spelling.settled and "," in spelling.decimal + spelling.thousands:
        return stray
    ambiguous = sql.text(
        ", where the mark could set off decimals or thousands. Say which with --decimal point or --decimal comma."
    )
    return f"IF({cell} RLIKE {sql.text(f'^{AMBIGUOUS}$')}, {ambiguous}, {stray})"


def _fail(cell: str, name: str, problem: str) -> str:
    return sql.fail(sql.text(f"Column {name!r} holds '"), f"substring({cell}, 1, 80)", sql.text("'"), problem)


def _listed(words: Sequence[str]) -> str:
    return ", ".join(map(sql.text, words))
