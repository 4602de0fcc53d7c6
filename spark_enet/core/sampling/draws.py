"""Drawn rows with their probabilities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array


@dataclass(frozen=True)
class Draws:
    """C drawn rows. `rows.w` is the Horvitz-Thompson weight: the row's own, over its expected number of draws.

    Weighted sums over the draws are therefore unbiased for the table's.
    """

    rows: Block
    probability: Array  # pi_n, which sums to 1 over the table; it is reported, and the weights use `expected`
    expected: Array  # C pi_n with replacement; without, the chance of inclusion
    replacement: bool

    @classmethod
    def all_of(cls, rows: Block) -> Draws:
        return cls(rows, np.full(len(rows), 1.0 / len(rows)), np.ones(len(rows)), False)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: Array) -> Draws:
        return Draws(self.rows.take(rows), self.probability[rows], self.expected[rows], self.replacement)

    @property
    def finite_population_correction(self) -> Array:
        """1 - the chance of inclusion, or 1 with replacement. A row that is certain to be drawn adds no variance."""
        return np.ones(len(self)) if self.replacement else 1.0 - self.expected
