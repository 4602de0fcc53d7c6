"""From Arrow batches to float64 blocks, with no Python per row. A null becomes NaN, for validation to find."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from spark_enet.core.blocks import Array, Block, Matrix, block_rows
from spark_enet.errors import InputError
from spark_enet.results.encoding import UNSEEN, Features
from spark_enet.sources.validation import Columns

DENSE_ONE_HOT = 8  # one-hot features stay dense up to this many times the columns that they come from


def floats(values: pa.Array) -> Array:
    if values.type != pa.float64():
        values = pc.cast(values, pa.float64(), safe=False)
    return values.to_numpy(zero_copy_only=False)


def column_matrix(columns: Sequence[Array], rows: slice) -> Array:
    """Side by side, in column-major order, so that each column is one contiguous copy."""
    return np.concatenate([column[rows] for column in columns]).reshape(len(columns), -1).T


def _lengths(lists: pa.Array) -> Array:
    """-1 for a null."""
    return pc.list_value_length(lists).fill_null(-1).to_numpy()


def _require_width(sizes: Array, features: Features) -> None:
    wrong = (sizes != features.width) & (sizes >= 0)
    if wrong.any():
        raise InputError(
            f"Column {features.columns[0]!r} holds a row of {sizes[wrong][0]:,} values where {features.width:,} are "
            "expected. Every vector or array must have the same length: pad or filter the others."
        )


def list_matrix(lists: pa.Array, features: Features) -> Array:
    sizes = _lengths(lists)
    _require_width(sizes, features)
    present = floats(lists.flatten()).reshape(len(lists) - lists.null_count, features.width)
    if len(present) == len(lists):
        return present
    matrix = np.full((len(lists), features.width), np.nan)
    matrix[sizes >= 0] = present
    return matrix


def vector_matrix(size: pa.Array, indices: pa.Array | None, values: pa.Array, features: Features) -> Matrix:
    """From the fields of Spark's vectors, where a dense one's size is null or -1. One sparse row makes it all CSR.

    Without `indices`, the second half of a sparse row's values are its indices.
    """
    sizes = size.fill_null(-1).to_numpy()
    is_sparse = sizes >= 0
    if not is_sparse.any():
        return list_matrix(values, features)
    stored, data = _lengths(values), floats(values.flatten())
    _require_width(np.where(is_sparse, sizes, stored), features)
    counts = np.maximum(stored, 0)
    if indices is None:
        counts = np.where(is_sparse, counts // 2, counts)
        is_index = np.repeat(np.tile([False, True], len(counts)), np.column_stack([counts, counts * is_sparse]).ravel())
        data, columns = data[~is_index], data[is_index].astype(np.int32)
    else:
        columns = indices.flatten().to_numpy()
    if len(columns) < len(data):
        given, columns = columns, np.empty(len(data), dtype=np.int32)
        entry_is_sparse = np.repeat(is_sparse, counts)
        columns[entry_is_sparse] = given
        columns[~entry_is_sparse] = np.resize(np.arange(features.width), len(data) - len(given))
    if len(columns) and not 0 <= columns.min() <= columns.max() < features.width:
        raise InputError(f"Column {features.columns[0]!r} holds a sparse vector with an index beyond its size.")
    shape = (len(stored), features.width)
    matrix = sparse.csr_matrix((data, columns, np.append(0, np.cumsum(counts))), shape=shape)
    if features.width and len(nulls := np.flatnonzero(stored < 0)):
        matrix = matrix + sparse.csr_matrix((np.full(len(nulls), np.nan), (nulls, 0 * nulls)), shape=shape)
    return matrix


def one_hot(codes: Array, features: Features) -> Matrix:
    """Expand the columns that hold level numbers. -1 is a level that the model has not seen, and sets nothing."""
    categorical = np.array([column in features.levels for column in features.columns])
    starts = np.array([span.start for span in features.spans().values()])
    level = np.where(categorical & (codes > 0), codes, 0).astype(np.int32)
    data = np.where(categorical & ~np.isnan(codes), codes >= 0, codes)
    pointers = np.arange(len(codes) + 1) * len(starts)
    matrix = sparse.csr_matrix((data.ravel(), (starts + level).ravel(), pointers), shape=(len(codes), features.width))
    return matrix.toarray() if features.width <= DENSE_ONE_HOT * len(starts) else matrix


@dataclass(frozen=True)
class PackedReader:
    """Reads the batches that `sources.dataframe` sends. A fit has found every level; an evaluation may meet more."""

    columns: Columns
    levels_are_complete: bool = False

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Block]:
        for batch in batches:
            if batch.num_rows:
                yield from self._vectors(batch) if self.columns.features.vector else self._columns(batch)

    def _vectors(self, batch: pa.RecordBatch) -> Iterator[Block]:
        features, count = self.columns.features, len(self.columns.roles.scalars)
        scalars = column_matrix([floats(column) for column in batch.columns[:count]], slice(None))
        if "size" in batch.schema.names:
            x = vector_matrix(batch["size"], None, batch["values"], features)
        else:
            x = list_matrix(batch["values"], features)
        return self.columns.block(x, scalars).split()

    def _columns(self, batch: pa.RecordBatch) -> Iterator[Block]:
        features = self.columns.features
        packed = floats(batch["values"].flatten()).reshape(batch.num_rows, -1)
        for at, column in enumerate(features.columns if self.levels_are_complete else ()):
            if column in features.levels and (packed[:, at] == UNSEEN).any():
                raise InputError(
                    f"Column {column!r} holds a level that the scan for levels did not find, so the input has changed "
                    "or is not deterministic. Write it to a table, or checkpoint it, and fit that."
                )
        step = block_rows(features.width)
        for start in range(0, len(packed), step):
            block = self.columns.packed(packed[start : start + step])
            yield replace(block, x=one_hot(block.x, features)) if features.levels else block
