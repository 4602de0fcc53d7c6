"""Building the features, inside a Spark task, from the stages' inputs that Spark has computed."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from spark_enet.core.data.blocks import Block, resized
from spark_enet.sources.columns import arrow
from spark_enet.sources.columns.validation import Columns
from spark_enet.sources.query.running import Run
from spark_enet.sources.query.tree import TYPES, Column, Query

RUN_BYTES = 16 << 20  # a run pays for each column, and for each indexer's labels, so it must be long


@dataclass(frozen=True)
class StagedReader:
    """A batch's first column holds the `packed` inputs, as one array of doubles a row. The `others` follow it."""

    query: Query
    packed: Sequence[Column]
    others: Sequence[Column]
    columns: Columns

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Block]:
        return resized(block for joined in _joined(batches) for block in self._blocks(joined))

    def _blocks(self, batches: Sequence[pa.RecordBatch]) -> Iterator[Block]:
        inputs = self._unpacked([batch.column(0) for batch in batches])
        for at, column in enumerate(self.others, 1):
            values = pa.concat_arrays([batch.column(at) for batch in batches])
            is_text = column.kind == "string"
            inputs[column.number] = (
                values.cast(pa.binary()).view(pa.string()).dictionary_encode() if is_text else values
            )
        run = Run(self.query, inputs.__getitem__, sum(batch.num_rows for batch in batches))
        run.finish({})
        if len(rows := run.rows()):
            yield from run.blocks(self.columns, rows)
        run.forget()

    def _unpacked(self, lists: Sequence[pa.Array]) -> dict[int, pa.Array]:
        """Each in its own type again, and with its nulls, which are not NaN."""
        shape = (len(self.packed), sum(map(len, lists)))
        numbers, nulls, start = np.empty(shape), None, 0
        for each in lists:
            flat, rows = each.flatten(), slice(start, start + len(each))
            numbers[:, rows] = arrow.floats(flat).reshape(len(each), len(self.packed)).T
            if flat.null_count:
                nulls = np.zeros(shape, dtype=bool) if nulls is None else nulls
                nulls[:, rows] = flat.is_null().to_numpy(zero_copy_only=False).reshape(len(each), -1).T
            start = rows.stop
        found = {}
        for at, column in enumerate(self.packed):
            values = pa.array(numbers[at], mask=None if nulls is None or not nulls[at].any() else nulls[at])
            found[column.number] = values.cast(TYPES.get(column.kind, pa.float64()), safe=False)
        return found


def _joined(batches: Iterable[pa.RecordBatch]) -> Iterator[list[pa.RecordBatch]]:
    held, nbytes = [], 0
    for batch in (batch for batch in batches if batch.num_rows):
        held.append(batch)
        if (nbytes := nbytes + batch.nbytes) >= RUN_BYTES:
            yield held
            held, nbytes = [], 0
    if held:
        yield held
