"""A condition on a table's stored columns: which rows meet it, and which files and row groups need no reading."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pyarrow as pa

from spark_enet.core.data.matrices import Array
from spark_enet.sources.parquet.extents import (
    DAY_MICROSECONDS,
    FRACTION,
    INTEGER,
    TEXT,
    TIME,
    Extent,
    Limit,
    in_byte_order,
)
from spark_enet.sources.query.expressions import COMPARISONS, Scope, decoded
from spark_enet.sources.query.tree import INTEGERS, Call, Column, Expression, Literal
from spark_enet.sources.query.vectors import vectors_of

MOST_LISTED = 100  # values of an IN that are tried against each part's extent
EXACT_INTEGERS = 2.0**53  # below this, casting a whole number to a double does not change how it compares
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "="}

# For a limit, its column's extent in each part.
Extents = Callable[[Limit], Sequence[Extent]]


@dataclass(frozen=True)
class Condition:
    """The `terms` that a row must all meet. `names` has those of the stored columns, by number.

    A source's filter also has the `schema` that the table gives those columns.
    """

    terms: Sequence[Expression]
    names: Mapping[int, str]
    schema: pa.Schema | None = None

    @classmethod
    def of(
        cls, expressions: Iterable[Expression], names: Mapping[int, str], schema: pa.Schema | None = None
    ) -> Condition:
        """That they all hold."""
        return cls([term for expression in expressions for term in _terms(expression)], names, schema)

    @property
    def types(self) -> dict[str, pa.DataType]:
        """Of the columns that it reads."""
        assert self.schema is not None
        numbers = sorted({number for term in self.terms for number in term.columns()})
        return {self.names[number]: self.schema.field(self.names[number]).type for number in numbers}

    def beyond(self, partitions: Iterable[str]) -> Condition | None:
        """The terms that the partition columns alone do not decide, if there are any."""
        keys = set(partitions)
        terms = [term for term in self.terms if not self._reads_only(keys, term)]
        return replace(self, terms=terms) if terms else None

    def _reads_only(self, names: Iterable[str], expression: Expression) -> bool:
        return {self.names.get(number) for number in expression.columns()} <= set(names)

    @property
    def limits(self) -> list[Limit]:
        return [limit for term in self.terms if (limit := self._limit(term))]

    @property
    def other_terms(self) -> list[Expression]:
        return [term for term in self.terms if self._limit(term) is None]

    def without_limits(self) -> list[object] | None:
        """The other terms with their columns' names, for a fingerprint."""
        return [[term, [self.names[at] for at in sorted(term.columns())]] for term in self.other_terms] or None

    def holds(self, columns: Mapping[str, pa.Array], rows: int) -> Array:
        """Which of the rows meet it."""
        return np.all([self._evaluated(term, columns, rows) for term in self.terms], axis=0)

    def _evaluated(self, expression: Expression, columns: Mapping[str, pa.Array], rows: int) -> Array:
        kinds = {each.number: each.kind for each in expression.walk() if isinstance(each, Column)}

        @cache
        def column(number: int) -> pa.Array:
            assert self.schema is not None
            name = self.names[number]
            return _as_compared(columns[name], kinds[number], self.schema.field(name).type)

        scope = Scope(column, vectors_of, rows)
        return scope.mask(scope.value(expression))

    def may_hold(self, parts: int, extents: Extents, partitions: Mapping[str, pa.Array] | None = None) -> Array:
        """The rule for skipping: in which of the files or row groups some row may meet it.

        What rests on the `partitions` alone is computed. A comparison with a constant is held against the column's
        lowest and highest values. Anything else may hold.
        """

        def possible(expression: Expression) -> Array:
            if partitions is not None and self._reads_only(partitions, expression):
                return self._evaluated(expression, partitions, parts)
            if isinstance(expression, Call) and expression.name in ("And", "Or"):
                each = [possible(operand) for operand in expression.operands]
                return np.all(each, axis=0) if expression.name == "And" else np.any(each, axis=0)
            if not (limits := self._alternative_limits(expression)):
                return np.ones(parts, dtype=bool)
            verdicts = ([limit.verdict(extent) for limit in limits] for extent in extents(limits[0]))
            return np.array([any(verdict is not False for verdict in each) for each in verdicts], dtype=bool)

        return np.all([np.ones(parts, dtype=bool), *map(possible, self.terms)], axis=0)

    def _alternative_limits(self, term: Expression) -> list[Limit]:
        """Limits on one column, of which a row that meets the term meets one; or none, if it is no such term."""
        terms = [term]
        if isinstance(term, Call) and term.name == "In" and len(term.option) <= MOST_LISTED:
            [operand] = term.operands
            constants = (Literal(operand.kind, value=value) for value in term.option if value is not None)
            terms = [Call("boolean", [operand, constant], name="EqualTo") for constant in constants]
        limits = [limit for each in terms if (limit := self._limit(each))]
        return limits if len(limits) == len(terms) else []

    def _limit(self, term: Expression) -> Limit | None:
        """The term, if it compares a stored column with a constant."""
        if not isinstance(term, Call) or term.name not in COMPARISONS:
            return None
        (column, constant), op = term.operands, COMPARISONS[term.name]
        if isinstance(column, Literal):
            column, constant, op = constant, column, _MIRRORED[op]
        if not isinstance(constant, Literal) or constant.value is None or constant.kind != column.kind:
            return None
        value = constant.value
        if (
            isinstance(column, Call)
            and (column.name, column.kind) == ("Cast", "double")
            and abs(value) < EXACT_INTEGERS
        ):
            column = column.operands[0] if column.operands[0].kind in INTEGERS else column
        if not isinstance(column, Column) or column.number not in self.names:
            return None
        name = self.names[column.number]
        if column.kind in INTEGERS:
            return Limit(name, INTEGER, op, value)
        if column.kind in ("date", "timestamp"):
            return Limit(name, TIME, op, value * DAY_MICROSECONDS if column.kind == "date" else value)
        if column.kind == "double" and math.isfinite(value):
            return Limit(name, FRACTION, op, value)
        return Limit(name, TEXT, op, in_byte_order(value)) if column.kind == "string" else None


def _terms(condition: Expression) -> Iterator[Expression]:
    """A row must meet them all."""
    if isinstance(condition, Call) and condition.name == "And":
        for operand in condition.operands:
            yield from _terms(operand)
    else:
        yield condition


def _as_compared(values: pa.Array, kind: str, in_table: pa.DataType) -> pa.Array:
    """A file's column as values of that kind. Parquet's own types have no zone and no duration, so the table's do."""
    values = values if kind == "string" else decoded(values)
    if kind == "timestamp":
        return values.cast(pa.timestamp("us"), safe=False).cast(pa.int64())
    if kind == "double":
        return values.cast(pa.float64(), safe=False)
    if kind == "long" and pa.types.is_integer(values.type):
        return values.cast(pa.int64())
    if pa.types.is_timestamp(in_table) and pa.types.is_timestamp(values.type):
        return values.cast(pa.timestamp(values.type.unit, in_table.tz))
    return values.cast(in_table) if pa.types.is_duration(in_table) else values
