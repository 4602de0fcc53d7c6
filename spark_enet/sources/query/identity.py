"""What a query does to a file's rows, in terms that do not change from one session to the next."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from itertools import takewhile
from typing import Any

from spark_enet.sources.fingerprints import fingerprint
from spark_enet.sources.query.conditions import Condition
from spark_enet.sources.query.tree import Column, Expression, Filter, Query, Random, Stored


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

    conditions = sorted(set(map(of, first_condition(query, in_files).other_terms)))
    return [{name: of(column) for name, column in query.outputs.items()}, conditions]


def first_condition(query: Query, in_files: Mapping[int, Stored]) -> Condition:
    """The filters that come before any random number, so that a row which fails one might as well not be there."""
    steps = takewhile(lambda step: not isinstance(step, Random), query.steps)
    names = {number: column.name for number, column in in_files.items()}
    return Condition.of([step.condition for step in steps if isinstance(step, Filter)], names)
