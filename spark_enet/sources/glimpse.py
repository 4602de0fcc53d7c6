"""A few of a table's rows, for a look at its values. They are no random sample."""

from collections.abc import Iterable, Iterator

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array, dense
from spark_enet.sources.base import Portion, Source

ENOUGH_ROWS = 5000  # from each end of the table


class _FirstRows:
    """The scan of each task's first blocks, as matrices (x, y)."""

    task_bytes = 0

    def run(self, blocks: Iterable[Block]) -> Iterator[list[Array]]:
        rows = 0
        for block in blocks:
            yield [np.column_stack([dense(block.x), block.y])]
            if (rows := rows + len(block)) >= ENOUGH_ROWS:
                return

    def merge(self, parts: Iterable[list[Array]]) -> list[Array]:
        return [matrix for part in parts for matrix in part]


def glimpse(source: Source) -> Array:
    """The features and then the label, from the start of the table's first part and of its last."""
    no_rows, parts = np.zeros((0, source.columns.features.width + 1)), source.parts().count
    if not parts:
        return no_rows
    ends = Portion(1.0, 0, dict.fromkeys([0, parts - 1], 1.0))
    return np.vstack([no_rows, *source.scan(_FirstRows(), "first rows", ends).result])
