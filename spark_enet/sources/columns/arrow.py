"""From Arrow batches to float64 blocks, with no Python per row. A null becomes NaN, for validation to find."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from spark_enet.core.data.blocks import Block, resized
from spark_enet.core.data.matrices import Array, Matrix
from spark_enet.errors import InputError
from spark_enet.results.encoding import Features
from spark_enet.sources.columns.coding import Raw
from spark_enet.sources.columns.validation import Columns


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
    """A dense row for each list. A null list is a row of NaN."""
    sizes = _lengths(lists)
    _require_width(sizes, features)
    present = floats(lists.flatten()).reshape(len(lists) - lists.null_count, features.width)
    if len(present) == len(lists):
        return present
    matrix = np.full((len(lists), features.width), np.nan)
    matrix[sizes >= 0] = present
    return matrix


def vector_matrix(
    size: pa.Array, indices: pa.Array | None, values: pa.Array, features: Features, fills: bool = False
) -> Matrix:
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
        data, places = data[~is_index], data[is_index].astype(np.int32)
    else:
        places = indices.flatten().to_numpy()
    if len(places) < len(data):
        given, places = places, np.empty(len(data), dtype=np.int32)
        entry_is_sparse = np.repeat(is_sparse, counts)
        places[entry_is_sparse] = given
        places[~entry_is_sparse] = np.resize(np.arange(features.width), len(data) - len(given))
    if len(places) and not 0 <= places.min() <= places.max() < features.width:
        raise InputError(f"Column {features.columns[0]!r} holds a sparse vector with an index beyond its size.")
    shape = (len(stored), features.width)
    matrix = sparse.csr_matrix((data, places, np.append(0, np.cumsum(counts))), shape=shape)
    if features.width and len(nulls := np.flatnonzero(stored < 0)):
        gaps = features.width if fills else 1  # one marks the row, but all are to be filled
        at = np.repeat(nulls, gaps), np.tile(np.arange(gaps), len(nulls))
        matrix = matrix + sparse.csr_matrix((np.full(gaps * len(nulls), np.nan), at), shape=shape)
    return matrix


def matrix_of(values: pa.Array, columns: Columns) -> Matrix:
    """From a column of vectors or of arrays, as Parquet stores it."""
    if pa.types.is_struct(values.type):
        _, size, indices, entries = values.flatten()
        return vector_matrix(size, indices, entries, columns.features, columns.fills)
    return list_matrix(values.cast(pa.list_(pa.float64()), safe=False), columns.features)


def packed_blocks(columns: Columns, batches: Iterable[pa.RecordBatch]) -> Iterator[Block]:
    """Read the batches that `PackedFrame` makes."""
    batches = (batch for batch in batches if batch.num_rows)
    if columns.roles.categorical:
        return columns.coded(Raw(list(_packed(batch).T), batch.columns[1:]) for batch in batches)
    if columns.features.vector:
        return resized(_block_of_vectors(columns, batch) for batch in batches)
    return resized(columns.packed(_packed(batch)) for batch in batches)


def _block_of_vectors(columns: Columns, batch: pa.RecordBatch) -> Block:
    features, count = columns.features, len(columns.roles.scalars)
    scalars = column_matrix([floats(column) for column in batch.columns[:count]], slice(None))
    if "size" in batch.schema.names:
        return columns.block(vector_matrix(batch["size"], None, batch["values"], features, columns.fills), scalars)
    return columns.block(list_matrix(batch["values"], features), scalars)


def _packed(batch: pa.RecordBatch) -> Array:
    return floats(batch["values"].flatten()).reshape(batch.num_rows, -1)
