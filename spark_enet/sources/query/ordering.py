"""The order in which Spark's sort leaves a partition.

`randomSplit` sorts by every column. Here a key is looked at only for the rows that tie on all the keys before it, so
most columns are never read.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from spark_enet.core.data.matrices import Array, Matrix, csr, dense, masked
from spark_enet.errors import Unreadable
from spark_enet.sources.columns import arrow
from spark_enet.sources.query.expressions import FUNCTIONS, Scope
from spark_enet.sources.query.tree import VECTOR, Assemble, Call, Column, Expression, Literal, OneHot, Query, Scale
from spark_enet.sources.query.vectors import vectors_of

SORT_MEMORY = 720 << 20  # so that a Python worker stays under 1 GB
BYTES_A_ROW, COPIES = 110, 2.5  # as measured: a sort's own arrays, and how often it holds a key at once
PIECE_ROWS = 16_384  # that are made sparse at a time
LAST_DIGITS = 1e-15  # Java's logarithm or power is relatively this close to ours


@dataclass(frozen=True)
class Key:
    """`values` gives those of some rows. Any `check` is shown the pairs of rows that end as neighbours."""

    values: Callable[[Array], pa.Array]
    check: Callable[[Array, Array], None] | None = None


def require_room(rows: int, key_bytes: int) -> None:
    """For one key of a whole partition."""
    if BYTES_A_ROW * rows + COPIES * key_bytes > SORT_MEMORY:
        raise Unreadable("a partition is too large to sort in a task; lower spark.sql.files.maxPartitionBytes")


def sorted_rows(rows: Array, keys: Iterator[Key]) -> Array:
    """The rows in ascending order, by a stable sort. The next key is asked for only while some still tie."""
    given, rows = rows, rows.copy()
    tied, codes, count = np.arange(len(rows)), np.zeros(len(rows), dtype=np.int64), 1
    while len(tied) > 1:
        key = next(keys, None)
        if key is None:  # rows that are alike keep their order
            key = Key(pa.array(_positions(given)).take)
        ranks, distinct = _ranks(key.values(rows[tied]))
        codes, count = codes * distinct + ranks, count * distinct
        if count < len(tied) and key.check is None:  # then some must still tie, so sorting can wait
            continue
        order = np.argsort(codes)
        rows[tied], codes = rows[tied[order]], codes[order]
        if key.check is not None:
            pairs = np.flatnonzero(codes[1:] // distinct == codes[:-1] // distinct)
            key.check(rows[tied[pairs]], rows[tied[pairs + 1]])
        starts_group = np.append(True, codes[1:] != codes[:-1])
        has_twin = ~(starts_group & np.append(starts_group[1:], True))
        tied, codes = tied[has_twin], np.cumsum(starts_group[has_twin]) - 1
        count = int(codes.max(initial=0)) + 1
    return rows


def _positions(rows: Array) -> Array:
    positions = np.zeros(rows.max() + 1, dtype=np.int64)
    positions[rows] = np.arange(len(rows))
    return positions


def _ranks(values: pa.Array) -> tuple[Array, int]:
    """Whole numbers in Spark's order, and a bound on them. A null is first, NaN is last, and -0.0 equals 0.0."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        ranks, count = _ranks(values.dictionary)
        return np.append(ranks, 0)[values.indices.fill_null(-1).to_numpy()], count
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        if pa.types.is_nested(kind):
            raise Unreadable("it is sorted by an array, a struct or a map")
        if values.null_count == len(values):
            return np.zeros(len(values), dtype=np.int64), 1
        encoded = pc.dictionary_encode(values)
        ranks = 1 + np.argsort(pc.sort_indices(encoded.dictionary).to_numpy())
        return np.append(ranks, 0)[encoded.indices.fill_null(-1).to_numpy()], len(ranks) + 1
    numbers = (values.fill_null(0) if values.null_count else values).to_numpy()
    if pa.types.is_integer(kind) and len(numbers) and int(numbers.max()) - int(numbers.min()) < len(numbers):
        ranks = numbers.astype(np.int64) - numbers.min() + 1
    else:
        ranks = np.unique(numbers, return_inverse=True)[1] + 1
    if values.null_count:
        ranks[values.is_null().to_numpy(zero_copy_only=False)] = 0
    return ranks, int(ranks.max(initial=0)) + 1


def keys_of(query: Query, scope: Scope, expressions: Sequence[Expression]) -> Iterator[Key]:
    """A key that is computed from earlier ones alone can break no tie, and is passed over."""
    settled: set[int] = set()

    def is_settled(expression: Expression) -> bool:
        if isinstance(expression, Column):
            own = query.definitions.get(expression.number)
            return expression.number in settled or (own is not None and is_settled(own))
        return all(map(is_settled, expression.operands))

    for expression in expressions:
        if is_settled(expression):
            continue
        if expression.kind == VECTOR:
            yield from _vector_keys(query, scope, expression)
        else:
            values = scope.array(expression)
            yield Key(values.take, _last_digit_check(query, scope, expression) if expression.inexact else None)
        if isinstance(expression, Column):
            settled.add(expression.number)


def _last_digit_check(query: Query, scope: Scope, key: Expression) -> Callable[[Array, Array], None]:
    """For a logarithm or a power, perhaps with its gaps filled. Two rows' order is sure if their values are well apart,
    or come from the same operands, or are both exact.
    """
    values, call = arrow.floats(scope.array(key)), query.resolved(key)
    while isinstance(call, Call) and call.name in ("Coalesce", "NaNvl") and isinstance(call.operands[-1], Literal):
        call = query.resolved(call.operands[0])
    if not isinstance(call, Call) or not FUNCTIONS[call.name].inexact or any(each.inexact for each in call.operands):
        raise Unreadable("its split is sorted by arithmetic on a logarithm or a power")
    results, *operands = (arrow.floats(scope.array(each)) for each in (call, *call.operands))
    is_exact = ~np.isfinite(results) | (results == 0)

    def check(before: Array, after: Array) -> None:
        is_close = np.isclose(values[after], values[before], rtol=LAST_DIGITS, atol=0)
        is_alike = np.all([each[before] == each[after] for each in operands], axis=0)
        if (is_close & np.isfinite(values[before]) & ~is_alike & ~(is_exact[before] & is_exact[after])).any():
            raise Unreadable("its split rests on the last digit of a logarithm or a power")

    return check


def _vector_keys(query: Query, scope: Scope, expression: Expression) -> Iterator[Key]:
    """Spark compares vectors as it stores them. Sparse ones come first, by their indices and then by their values."""
    if expression.inexact:
        raise Unreadable("its split is sorted by a vector of logarithms or powers")
    is_sparse, entries, matrix = _as_stored(query, scope, expression)
    yield Key(lambda rows: pa.array(~is_sparse[rows]))
    counts = np.diff(entries.indptr)

    def stored(values: Array, at: int, rows: Array) -> pa.Array:
        """A list that has ended comes first, as a null does."""
        return pa.array(values.take(entries.indptr[rows] + at, mode="clip"), mask=counts[rows] <= at)

    def entry(at: int, rows: Array) -> pa.Array:
        return pa.array(dense(matrix[:, [at]])[rows, 0], mask=is_sparse[rows])

    for values in (entries.indices, entries.data):
        yield from (Key(partial(stored, values, at)) for at in range(counts.max(initial=0)))
    if not is_sparse.all():
        yield from (Key(partial(entry, at)) for at in range(matrix.shape[1]))


def _as_stored(query: Query, scope: Scope, expression: Expression) -> tuple[Array, Matrix, Matrix]:
    """Which vectors Spark stores sparsely; the entries that it stores for those, as CSR; and all the vectors."""
    stage = query.resolved(expression)
    if isinstance(stage, Scale) and stage.shift is None:
        is_sparse, entries, matrix = _as_stored(query, scope, stage.operands[0])
        entries.data = entries.data * stage.factor[entries.indices]
        return is_sparse, entries, matrix * stage.factor if isinstance(matrix, np.ndarray) else _scaled(matrix, stage)
    require_room(scope.size, 8 * scope.size * len(query.inputs([expression])))
    vectors = vectors_of(scope, expression)
    require_room(scope.size, 8 * scope.size * vectors.stored)
    matrix = vectors.matrices[0][1] if isinstance(stage, Column) else vectors.matrix(slice(None), scope.size)
    del vectors  # its columns take as much memory again
    matrix = matrix if isinstance(matrix, np.ndarray) else csr(matrix)
    is_sparse = np.full(scope.size, isinstance(stage, OneHot))
    if isinstance(stage, Column):
        is_sparse = scope.mask(pc.equal(scope.column(stage.number).field("type"), 0))
    elif isinstance(stage, Assemble):
        if stage.dense_from is None:
            raise Unreadable("its split is sorted by vectors whose width the plan does not show")
        counts = np.asarray((matrix != 0).sum(axis=1)).ravel()
        is_sparse = counts < stage.dense_from
        require_room(scope.size, 8 * matrix.size + 12 * int(counts[is_sparse].sum()))
    if isinstance(matrix, np.ndarray):
        pieces = (slice(start, start + PIECE_ROWS) for start in range(0, scope.size, PIECE_ROWS))
        entries = [csr(np.where(is_sparse[rows, None], matrix[rows], 0.0)) for rows in pieces]
        return is_sparse, sparse.vstack(entries, format="csr"), matrix
    is_stored = np.repeat(is_sparse, np.diff(matrix.indptr)) & ((matrix.data != 0) | isinstance(stage, Column))
    return is_sparse, masked(matrix, is_stored), matrix


def _scaled(matrix: Matrix, scaler: Scale) -> Matrix:
    scaled = matrix.copy()
    scaled.data *= scaler.factor[scaled.indices]
    return scaled
