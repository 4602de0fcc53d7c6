"""Scores for rows that differ in a column which the pilot saw as constant, such as those of a rare level."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array, Matrix, Mixed, is_dense, spread

UNSEEN_ROWS = 0.125  # a column that is constant in the pilot counts as having varied in this many of its rows


@dataclass(frozen=True)
class Unseen:
    """Columns that keep their `values` in a pilot of `rows` rows, so that M knows nothing of them.

    `typical` is an ordinary row's squared norm and leverage.
    """

    columns: Array
    values: Array
    rows: int
    typical: Array


class RunningCounts:
    """How often a task has seen each unseen column vary so far, which gives those rows a leverage of their own.

    A fixed score would either miss a level of three rows, or fill the sketch with a level of three thousand.
    """

    def __init__(self, unseen: Unseen) -> None:
        self.unseen, self.counts, self.rows = unseen, np.full(len(unseen.columns), UNSEEN_ROWS), unseen.rows

    def rescore(self, block: Block, squares: Array) -> None:
        """Change the 2 by n squared norms and leverages in place.

        The k-th of the n rows so far to vary in a column gets a leverage of about n / k, as a level of k rows has.
        """
        unseen = self.unseen
        varies = self._varies(block.x)
        in_column = np.diff(varies.indptr)
        so_far = np.repeat(self.counts - varies.indptr[:-1], in_column) + np.arange(1, varies.nnz + 1)
        inverse = np.bincount(varies.indices, 1.0 / so_far, len(block))
        rows = np.flatnonzero(inverse)
        leverage = inverse[rows] * (self.rows + rows + 1)
        own = np.outer(unseen.typical, 1.0 + leverage / unseen.typical[1])
        # M sees such a row as lacking its category's other levels. That is ignored, unless the row is extreme as well.
        extreme = squares[1, rows] > 10 * unseen.rows / UNSEEN_ROWS
        squares[:, rows] = own + squares[:, rows] * extreme
        self.counts, self.rows = self.counts + in_column, self.rows + len(block)

    def _varies(self, x: Matrix) -> Matrix:
        """Where the unseen columns differ from their values, by column."""
        columns, values = self.unseen.columns, self.unseen.values
        if is_dense(x):
            return sparse.csc_matrix(x[:, columns] != values)
        mixed = Mixed.of(x)
        chosen = mixed.light[:, columns]
        if (at := np.flatnonzero(np.isin(columns, mixed.columns) | (values != 0))).size:
            numbers = Mixed.of(mixed, np.union1d(mixed.columns, columns[at]))
            differences = numbers.numbers[:, np.searchsorted(numbers.columns, columns[at])] - values[at]
            chosen = numbers.light[:, columns] + spread(differences, at, len(columns))
        return (chosen != 0).tocsc()
