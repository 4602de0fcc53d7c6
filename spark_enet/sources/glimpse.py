"""A few of a table's rows, for a look at its values. They are no random sample."""

from collections.abc import Iterable

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array, dense
from spark_enet.sources.base import Portion, Source, Summed

ENOUGH_ROWS = 5000  # from each end of the table


def _first_rows(blocks: Iterable[Block]) -> list[Array]:
    """A task's first blocks, as matrices (x, y)."""
    matrices: list[Array] = []
    for block in blocks:
        matrices.append(np.column_stack([dense(block.x), block.y]))
        if sum(map(len, matrices)) >= ENOUGH_ROWS:
            break
    return matrices


def glimpse(source: Source) -> Array:
    """The features and then the label, from the start of the table's first part and of its last."""
    no_rows, parts = np.zeros((0, source.columns.features.width + 1)), source.parts().count
    if not parts:
        return no_rows
    ends = Portion(1.0, 0, dict.fromkeys([0, parts - 1], 1.0))
    matrices = source.scan(Summed(_first_rows), "first rows", ends).result
    return np.vstack([no_rows, *(matrices or ())])
