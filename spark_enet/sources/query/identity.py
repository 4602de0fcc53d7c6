"""What a query does to a file's rows, in terms that do not change from one session to the next."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from itertools import takewhile
from typing import Any

from spark_enet.sources.fingerprints import fingerprint
from spark_enet.sources.parquet.extents import DAY_MICROSECONDS, INTEGER, TEXT, TIME, Limit, in_byte_order
from spark_enet.sources.query.expressions import COMPARISONS
from spark_enet.sources.query.tree import INTEGERS, Call, Column, Expression, Filter, Literal, Query, Random, Stored

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "="}


def steps_but_limits(query: Query, stored: Mapping[int, Stored], in_files: Mapping[int, Stored]) -> Any:
    """For a query that draws no random rows, so that the order of its filters is no matter.

    A column's number is the session's own. It is replaced by the column's name, or by what it is computed from.
    """

    @cache
    def of_column(number: int) -> str:
        return of(query.definitions[number]) if number in query.definitions else fingerprint(stored[number])

    def of(expression: Expression) -> str:
        if isinstance(expression, Column):
            return of_column(expression.number)
        return fingerprint(replace(expression, operands=()), [of(each) for each in expression.operands])

    terms = [term for step in query.steps if isinstance(step, Filter) for term in _terms(step.condition)]
    conditions = sorted({of(term) for term in terms if _limit(term, in_files) is None})
    return [{name: of(column) for name, column in query.outputs.items()}, conditions]


def first_limits(query: Query, in_files: Mapping[int, Stored]) -> list[Limit]:
    """Those that come before any random number, so that a row which fails one might as well not be there."""
    steps = takewhile(lambda step: not isinstance(step, Random), query.steps)
    terms = [term for step in steps if isinstance(step, Filter) for term in _terms(step.condition)]
    return [limit for term in terms if (limit := _limit(term, in_files))]


def _terms(condition: Expression) -> Iterator[Expression]:
    """A row must meet them all."""
    if isinstance(condition, Call) and condition.name == "And":
        for operand in condition.operands:
            yield from _terms(operand)
    else:
        yield condition


def _limit(term: Expression, in_files: Mapping[int, Stored]) -> Limit | None:
    if not isinstance(term, Call) or term.name not in COMPARISONS:
        return None
    (column, constant), op = term.operands, COMPARISONS[term.name]
    if isinstance(column, Literal):
        column, constant, op = constant, column, _MIRRORED[op]
    if not isinstance(column, Column) or column.number not in in_files:
        return None
    if not isinstance(constant, Literal) or constant.value is None:
        return None
    name, value = in_files[column.number].name, constant.value
    if column.kind in INTEGERS:
        return Limit(name, INTEGER, op, value)
    if column.kind == "date":
        return Limit(name, TIME, op, value * DAY_MICROSECONDS)
    return Limit(name, TEXT, op, in_byte_order(value)) if column.kind == "string" else None
