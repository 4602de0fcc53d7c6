"""Running a query's steps on some rows, and making blocks of what is left."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_enet.core.data.blocks import SPARSE_BYTES_A_COLUMN, Block, block_rows
from spark_enet.core.data.matrices import Array
from spark_enet.errors import Unreadable
from spark_enet.sources.columns import arrow
from spark_enet.sources.columns.coding import Raw
from spark_enet.sources.columns.validation import Columns
from spark_enet.sources.query import xorshift
from spark_enet.sources.query.expressions import COMPARISONS, Scope, can_fail
from spark_enet.sources.query.ordering import keys_of, sorted_rows
from spark_enet.sources.query.tree import (
    FLOATS,
    Call,
    Column,
    Define,
    Expression,
    Filter,
    Literal,
    Query,
    Random,
)
from spark_enet.sources.query.vectors import Rows, Vectors, take, vectors_of

# By the step's position in the query: the rows that are live after a Filter, or the column of a Random step.
Outcomes = Mapping[int, Array]


class Run:
    """A query on `size` rows, whose input columns `read` gives by number.

    No row is moved: a filter only changes which rows are live. It keeps the last `most_kept` columns that it has
    read or computed, so that a whole partition needs memory for only a few.
    """

    def __init__(self, query: Query, read: Callable[[int], pa.Array], size: int, most_kept: float = math.inf) -> None:
        self.query, self._read, self._most_kept = query, read, most_kept
        self._known: dict[int, Any] = {}
        self._drawn: dict[int, pa.Array] = {}
        self._live_at: dict[int, Array | None] = {}  # for each computed column, the rows that Spark computes it for
        self.size = size
        self.live: Array | None = None

    @property
    def scope(self) -> Scope:
        return Scope(self._column, vectors_of, self.size, self.live)

    def _column(self, number: int) -> Any:
        if (found := self._known.get(number, self._drawn.get(number))) is not None:
            return found
        if (expression := self.query.definitions.get(number)) is None:
            found = self._read(number)
        else:
            found = replace(self.scope, live=self._live_at[number]).array(expression)
        self._known[number] = found
        if len(self._known) > self._most_kept:
            del self._known[next(iter(self._known))]
        return found

    def forget(self) -> None:
        self._known.clear()

    def random_outcomes(self, partition: int) -> Outcomes:
        """For a whole partition: run the steps as far as the last Random one."""
        steps, outcomes, order = self.query.steps, {}, np.arange(self.size)
        last = max(at for at, step in enumerate(steps) if isinstance(step, Random))
        for at, step in enumerate(steps[: last + 1]):
            if isinstance(step, Define):
                self._live_at |= dict.fromkeys(step.columns, self.live)
            elif isinstance(step, Filter):
                self.live = outcomes[at] = self._filtered(step)
                order = order[self.live[order]]
            elif isinstance(step, Random):
                outcomes[at] = np.zeros(self.size)
                outcomes[at][order] = xorshift.uniform(step.seed + partition, len(order))
                self._drawn[step.number] = pa.array(outcomes[at])
            else:
                order = sorted_rows(order, keys_of(self.query, self.scope, step.keys))
        return outcomes

    def finish(self, outcomes: Outcomes) -> None:
        """Run all the steps, given these rows' `random_outcomes`. It stops where no row is left."""
        for at, step in enumerate(self.query.steps):
            if isinstance(step, Define):
                self._live_at |= dict.fromkeys(step.columns, self.live)
                for number, expression in step.columns.items():
                    if can_fail(expression):
                        self._column(number)
            elif isinstance(step, Filter):
                self.live = outcomes[at] if at in outcomes else self._filtered(step)
                if not self.live.any():
                    return
            elif isinstance(step, Random):
                self._drawn[step.number] = pa.array(outcomes[at])

    def _filtered(self, step: Filter) -> Array:
        scope = self.scope
        scope = scope.where(scope.mask(scope.value(step.condition)))
        if step.pushed_down:
            _refuse_doubtful_floats(scope, step.condition)
        assert scope.live is not None
        return scope.live

    # What is left, for a fit

    def rows(self, chance: float = 1.0, rng: np.random.Generator | None = None) -> Array:
        """The live rows; or each of them by that chance."""
        rows = np.arange(self.size) if self.live is None else np.flatnonzero(self.live)
        return rows if rng is None or chance >= 1 else rows[rng.random(len(rows)) < chance]

    def _floats(self, name: str) -> Array:
        return arrow.floats(self.scope.array(self.query.outputs[name]))

    def raw(self, columns: Columns, rows: Array) -> Raw:
        """For a table with categorical columns."""
        roles, outputs = columns.roles, self.query.outputs
        numbers = [self._floats(name)[_as_slice(rows)] for name in (*roles.numbers, *roles.scalars)]
        return Raw(numbers, [self.scope.array(outputs[name]).take(rows) for name in roles.categories])

    def blocks(self, columns: Columns, rows: Array) -> Iterator[Block]:
        """For any other."""
        vectors, scalars = self._features(columns), [self._floats(name) for name in columns.roles.scalars]
        if vectors.width != columns.features.width:
            raise Unreadable("its vectors are not as wide as their metadata, or the model, says")
        is_dense = vectors.stored == vectors.width
        size = block_rows(vectors.stored)
        if not is_dense:  # a wide sparse block must be long
            size = max(size, SPARSE_BYTES_A_COLUMN * vectors.width // (12 * max(vectors.stored, 1)))
        for start in range(0, len(rows), size):
            count, chosen = len(rows[start : start + size]), _as_slice(rows[start : start + size])
            if is_dense:  # with the scalars beside the features, which may save the scan a copy
                values = np.empty((count, vectors.width + len(scalars)), order="F")
                vectors.fill(values[:, : vectors.width], chosen)
                for column, scalar in zip(values.T[vectors.width :], scalars, strict=True):
                    take(scalar, chosen, column)
                yield columns.packed(values)
            else:
                yield columns.block(vectors.matrix(chosen, count), np.array([each[chosen] for each in scalars]).T)

    def _features(self, columns: Columns) -> Vectors:
        outputs = [self.query.outputs[name] for name in columns.roles.features]
        if columns.roles.vector and isinstance(stored := self.scope.column(outputs[0].number), pa.Array):
            stored = stored if self.live is None else stored.take(pa.array(np.arange(self.size), mask=~self.live))
            return Vectors(columns.features.width, matrices=[(0, arrow.matrix_of(stored, columns))])
        return Vectors.joined([vectors_of(self.scope, output) for output in outputs])


def _as_slice(rows: Array) -> Rows:
    """Ascending rows without a gap are quicker to copy."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] + 1 == len(rows) else rows


def _refuse_doubtful_floats(kept: Scope, condition: Expression) -> None:
    """Spark's reader skips row groups and pages by their statistics and dictionaries. Those may leave NaN out, and they
    tell -0.0 from 0.0. So whether Spark finds a row that passes by such a value depends on the file's writer.
    """
    for call in condition.walk():
        if not isinstance(call, Call) or call.name not in (*COMPARISONS, "EqualNullSafe", "In"):
            continue
        constants = call.option if call.name == "In" else [e.value for e in call.operands if isinstance(e, Literal)]
        for column in call.operands:
            if isinstance(column, Column) and column.kind in FLOATS and constants:
                values = kept.array(column)
                kept.refuse(pc.is_nan(values), "its filter keeps a NaN, which Spark's reader may skip")
                for zero in (each for each in constants if each == 0):
                    numbers = arrow.floats(values)
                    is_other_zero = (numbers == 0) & (np.signbit(numbers) != np.signbit(zero))
                    kept.refuse(is_other_zero, "its filter takes -0.0 for 0.0, as Spark's reader may not")
