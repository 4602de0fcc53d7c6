"""The vectors that feature stages make. They are kept as the columns that they come from until a block is needed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from spark_enet.core.data.matrices import Array, Matrix, Mixed, csr, dense, is_dense, moved
from spark_enet.errors import InputError, Unreadable
from spark_enet.results.encoding import Features
from spark_enet.sources.columns import arrow
from spark_enet.sources.columns.validation import DENSE_ONE_HOT
from spark_enet.sources.query.expressions import Scope
from spark_enet.sources.query.tree import VECTOR, Assemble, Column, Expression, OneHot, Scale

Rows = Array | slice  # positions in a scope


@dataclass(frozen=True)
class Vectors:
    """A vector of `width` for each row of a scope. Each list pairs a position in the vector with what begins there.

    `numbers` are single entries. `levels` are offsets at which a row has a 1, or -1 for none. `matrices` are vectors
    that were stored, or that Spark made. The entries are then put through each of the `scalers`, from its position on.
    """

    width: int
    numbers: Sequence[tuple[int, Array]] = ()
    levels: Sequence[tuple[int, Array]] = ()
    matrices: Sequence[tuple[int, Matrix]] = ()
    scalers: Sequence[tuple[int, Scale]] = ()

    @classmethod
    def joined(cls, parts: Sequence[Vectors]) -> Vectors:
        starts = np.cumsum([0, *(part.width for part in parts)]).tolist()

        def placed(name: str) -> list[tuple[int, Any]]:
            pairs = zip(starts, parts, strict=False)
            return [(start + at, values) for start, part in pairs for at, values in getattr(part, name)]

        return cls(starts[-1], *map(placed, ("numbers", "levels", "matrices", "scalers")))

    @property
    def stored(self) -> int:
        """About how many values a row of `matrix` has."""
        if self._is_dense:
            return self.width
        in_matrices = sum(matrix.size // max(matrix.shape[0], 1) for _, matrix in self.matrices)
        return len(self.numbers) + len(self.levels) + in_matrices

    @property
    def _is_dense(self) -> bool:
        if any(scaler.shift is not None for _, scaler in self.scalers):
            return True
        if not all(is_dense(matrix) for _, matrix in self.matrices):
            return False
        columns = len(self.numbers) + len(self.levels) + sum(matrix.shape[1] for _, matrix in self.matrices)
        return self.width <= DENSE_ONE_HOT * columns

    def matrix(self, rows: Rows, count: int) -> Matrix:
        """Of `count` rows: dense, or as dense numbers beside sparse levels."""
        if self._is_dense:
            return self.fill(np.empty((count, self.width), order="F"), rows)
        positions = np.array([at for at, _ in self.numbers], dtype=int)
        numbers = np.empty((count, len(positions)), order="F")
        for column, (_, values) in zip(numbers.T, self.numbers, strict=True):
            take(values, rows, column)
        light = self._light(rows, count)
        for start, scaler in self.scalers:
            factor = np.ones(self.width)
            factor[start : start + len(scaler.factor)] = scaler.factor
            numbers *= factor[positions]
            light.data *= factor[light.indices]
        return Mixed(numbers, positions, light).tocsr() if self.matrices else Mixed(numbers, positions, light)

    def fill(self, matrix: Array, rows: Rows) -> Array:
        """Write the rows into a dense matrix that lies by column."""
        if self.levels or self.matrices:
            matrix[:] = 0.0
        for at, values in self.numbers:
            take(values, rows, matrix[:, at])
        for start, offsets in self.levels:
            having = np.flatnonzero((chosen := offsets[rows]) >= 0)
            matrix[having, start + chosen[having]] = 1.0
        for start, values in self.matrices:
            matrix[:, start : start + values.shape[1]] = dense(values[rows])
        for start, scaler in self.scalers:
            part = matrix[:, start : start + len(scaler.factor)]
            if scaler.shift is not None:
                part -= scaler.shift
            part *= scaler.factor
        return matrix

    def _light(self, rows: Rows, count: int) -> Matrix:
        """All but the numbers, as CSR."""
        light = sparse.csr_matrix((count, self.width))
        if self.levels:
            offsets = np.column_stack([each[rows] for _, each in self.levels])
            indices = offsets + np.array([start for start, _ in self.levels], dtype=np.int32)
            is_set = offsets >= 0
            pointers = np.append(0, np.cumsum(is_set.ravel())[len(self.levels) - 1 :: len(self.levels)])
            light = sparse.csr_matrix((np.ones(pointers[-1]), indices[is_set], pointers), light.shape)
        for start, values in self.matrices:
            light = light + moved(csr(values[rows]), start + np.arange(values.shape[1]), self.width)
        return light


def take(values: Array, rows: Rows, out: Array) -> None:
    if isinstance(rows, slice):
        out[:] = values[rows]
    else:
        values.take(rows, out=out, mode="clip")


def vectors_of(scope: Scope, expression: Expression) -> Vectors:
    """A number is a vector of one entry."""
    if expression.kind != VECTOR:
        return Vectors(1, [(0, arrow.floats(scope.array(expression)))])
    if isinstance(expression, Column):
        found = scope.column(expression.number)
        return found if isinstance(found, Vectors) else _stored(scope, found, expression.width)
    if isinstance(expression, Assemble):
        return _assembled(scope, expression)
    if isinstance(expression, OneHot):
        return _one_hot(scope, expression)
    assert isinstance(expression, Scale)
    vectors = vectors_of(scope, expression.operands[0])
    if vectors.width != len(expression.factor):
        raise Unreadable("the StandardScaler meets a vector of another width")
    return replace(vectors, scalers=[*vectors.scalers, (0, expression)])


def _assembled(scope: Scope, assembler: Assemble) -> Vectors:
    parts = [vectors_of(scope, operand) for operand in assembler.operands]
    for operand, part in zip(assembler.operands, parts, strict=True):
        if assembler.strict and operand.kind != VECTOR:
            scope.refuse(np.isnan(part.numbers[0][1]), "the VectorAssembler meets a null or NaN")
    return Vectors.joined(parts)


def _one_hot(scope: Scope, encoder: OneHot) -> Vectors:
    values = scope.array(encoder.operands[0])
    if values.null_count:
        scope.refuse(values.is_null(), "the OneHotEncoder meets a null")
    indices = arrow.floats(values)
    if not (is_known := (indices >= 0) & (indices < encoder.categories)).all():
        if encoder.strict:
            scope.refuse(~is_known, "the OneHotEncoder meets an index that it does not know")
        indices = np.where(is_known, indices, encoder.categories)
    offsets = indices.astype(np.int32)
    offsets[offsets >= encoder.width] = -1
    return Vectors(encoder.width, levels=[(0, offsets)])


def _stored(scope: Scope, values: pa.StructArray, width: int | None) -> Vectors:
    scope.refuse(values.is_null(), "a feature stage or a split meets a null vector")
    _, sizes, indices, entries = values.flatten()
    if width is None:
        first = values.drop_null()[:1].to_pylist()
        width = (first[0]["size"] or len(first[0]["values"])) if first else 0
    try:
        return Vectors(width, matrices=[(0, arrow.vector_matrix(sizes, indices, entries, Features.packed("", width)))])
    except InputError:
        raise Unreadable("its vectors differ in length") from None
