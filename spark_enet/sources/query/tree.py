"""A DataFrame's plan, or a source's filter, as a small typed tree. `sources/plans/` and `parquet/filters.py` make it.

A kind is Spark's name for a type, as in its JSON, or "vector". A column is known by a number that is unique in a plan.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa

from spark_enet.core.data.matrices import Array

INTEGERS = {"byte": pa.int8(), "short": pa.int16(), "integer": pa.int32(), "long": pa.int64()}
FLOATS = {"float": pa.float32(), "double": pa.float64()}
NUMBERS = {**INTEGERS, **FLOATS, "boolean": pa.bool_()}
# What expressions compute with. A date is its number of days since 1970.
TYPES = {**NUMBERS, "string": pa.string(), "date": pa.int32()}
VECTOR = "vector"
AS_STORED = "as stored"  # in a source's filter: a value that is left in whatever type pyarrow gives it


@dataclass(frozen=True, eq=False)
class Expression:
    """A value for each row. It is `inexact` if Java's last digit may differ from ours, as for a logarithm."""

    kind: str
    operands: Sequence[Expression] = ()
    inexact: bool = False

    def walk(self) -> Iterator[Expression]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def columns(self) -> set[int]:
        return {each.number for each in self.walk() if isinstance(each, Column)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Column(Expression):
    number: int
    width: int | None = None  # of a vector, if it is known


@dataclass(frozen=True, eq=False, kw_only=True)
class Literal(Expression):
    value: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Call(Expression):
    """An entry of `expressions.FUNCTIONS`, which says what its `option` is."""

    name: str
    option: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Assemble(Expression):
    """VectorAssembler. If `strict`, it fails on a null or NaN.

    Spark stores a vector sparsely if it has fewer than `dense_from` values that are not zero. Only a sort asks.
    """

    strict: bool
    dense_from: int | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class OneHot(Expression):
    """OneHotEncoder. An index outside the `categories` fails if `strict`, and otherwise counts as one more category.

    A category from `width` up sets nothing.
    """

    categories: int
    width: int
    strict: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Scale(Expression):
    """StandardScaler: (vector - shift) * factor. A `shift` makes every vector dense."""

    shift: Array | None
    factor: Array


@dataclass(frozen=True)
class Stored:
    """A column of the files, or of their partitions."""

    name: str
    kind: str


@dataclass(frozen=True)
class Define:
    """New columns, by number."""

    columns: Mapping[int, Expression]


@dataclass(frozen=True)
class Filter:
    """`pushed_down` says that Spark also gives the condition to its reader of Parquet, or of a cache."""

    condition: Expression
    pushed_down: bool = False


@dataclass(frozen=True)
class Sort:
    """Of each partition by itself: ascending, with nulls first."""

    keys: Sequence[Expression]


@dataclass(frozen=True)
class Random:
    """A new column, whose k-th row has the k-th number of Spark's generator for `seed` plus the partition's number.

    `rand` is this step alone. `sample` is this and a Filter, and `randomSplit` is a Sort and a sample.
    """

    number: int
    seed: int


Step = Define | Filter | Sort | Random


@dataclass(frozen=True)
class Query:
    """The `steps` lead from the input's columns to the `outputs`, which are the columns of a fit by their names."""

    steps: Sequence[Step]
    outputs: Mapping[str, Column]

    @cached_property
    def definitions(self) -> dict[int, Expression]:
        defining = (step for step in self.steps if isinstance(step, Define))
        return {number: expression for step in defining for number, expression in step.columns.items()}

    @property
    def filters(self) -> bool:
        return any(isinstance(step, Filter) for step in self.steps)

    @property
    def sorts(self) -> bool:
        return any(isinstance(step, Sort) for step in self.steps)

    @property
    def is_random(self) -> bool:
        """Then the rows depend on Spark's partitions, and on their order."""
        return any(isinstance(step, Random) for step in self.steps)

    def inputs(self, expressions: Iterable[Expression]) -> set[int]:
        """The input's columns that these expressions rest on."""
        seen: set[int] = set()
        waiting = {number for expression in expressions for number in expression.columns()}
        while waiting:
            seen.add(number := waiting.pop())
            if number in self.definitions:
                waiting |= self.definitions[number].columns() - seen
        return seen - set(self.definitions) - {step.number for step in self.steps if isinstance(step, Random)}

    def columns(self) -> list[Column]:
        """Every mention of a column, but as a key to sort by."""
        conditions = [step.condition for step in self.steps if isinstance(step, Filter)]
        expressions = [*self.definitions.values(), *conditions, *self.outputs.values()]
        return [each for expression in expressions for each in expression.walk() if isinstance(each, Column)]

    @cached_property
    def computed_from(self) -> set[int]:
        """The input's columns that are needed for more than sorting."""
        return self.inputs(self.columns())

    def resolved(self, expression: Expression) -> Expression:
        """A column's own expression, if it is computed."""
        while isinstance(expression, Column) and expression.number in self.definitions:
            expression = self.definitions[expression.number]
        return expression
