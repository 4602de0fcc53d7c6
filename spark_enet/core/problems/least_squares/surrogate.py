"""A sketch's stand-in for the table's least-squares loss, and the safeguards of its correction."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.dense import DenseGram
from spark_enet.core.gram.forms import dense_gram_of
from spark_enet.core.linalg import flat_directions
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.least_squares.correction import SecantPairs, corrected
from spark_enet.core.problems.statistics import SampledStatistics
from spark_enet.core.sampling.draws import Draws

MISSED, SHORT = 0.2, 0.5  # shares of a column's variance that the sketch holds
SMALL_SKETCH = 20  # draws a feature
PROXIMAL_FACTOR = 100.0  # chosen on BlogFeedback; a larger one is safer, and leaves more of the sketch's error
FLAT = 10.0  # times the proximal weight: a steeper direction would hardly feel that term
THIN_ROWS = 10.0  # a curvature that is as uncertain as a count of this many rows is not trusted


@dataclass(frozen=True)
class Surrogate:
    """`uncorrected` is the paper's weighted loss. `gram` is the corrected one, or else the same.

    The proximal term is |D'(theta - the uncorrected fit)|^2 / 2, for the p by k `proximal_directions` D.
    """

    statistics: SampledStatistics
    scaling: Scaling
    uncorrected: DenseGram
    gram: DenseGram
    proximal_directions: Array
    secants: SecantPairs | None = None

    @classmethod
    def of(cls, statistics: SampledStatistics, scaling: Scaling) -> Surrogate:
        """Without a proximal term, which only a fit needs."""
        uncorrected = weighted_loss(scaling, statistics)
        plain = cls(statistics, scaling, uncorrected, uncorrected, np.zeros((statistics.table.width, 0)))
        if not statistics.corrected:
            return plain
        secants = SecantPairs.from_scan(statistics.table, scaling.joint)
        return replace(plain, gram=plain.corrected(secants), secants=secants)

    @property
    def short_share(self) -> float:
        """A column with less than this share of its variance in the sketch gets the exact variance.

        In a small sketch the few rows of a short column are often explained by others, and its step then overshoots
        many times. In a large one, raising it does the greater harm: that shifts all levels that share a rare base.
        """
        return SHORT if len(self.statistics.draws) < SMALL_SKETCH * self.statistics.table.width else MISSED

    def columns_below(self, share: float) -> Array:
        """The indices into (x, y) of the columns that have less than this share of their variance in the sketch."""
        exact = self.scaling.joint.diagonal(self.statistics.table)
        return np.flatnonzero(self.uncorrected.matrix.diagonal() < share * exact)

    def corrected(self, secants: SecantPairs, share: float | None = None) -> DenseGram:
        """A short column first gets its exact variance, or its exact gradient would overshoot.

        Only raising the diagonal is safe: rescaling every column to its exact variance blows up on collinear data.
        """
        sketch = self.uncorrected
        if len(short := self.columns_below(share or self.short_share)):
            sketch = DenseGram(sketch.matrix.copy())
            sketch.matrix[short, short] = self.scaling.joint.diagonal(self.statistics.table)[short]
        return corrected(sketch, secants)

    def thin_directions(self, secants: SecantPairs) -> Array:
        """Those of the proximal term: flat enough for it to matter, and resting on few drawn rows or none.

        Each has the length sqrt(proximal weight). A direction that is flat in every row, as between near-twin columns,
        is estimated as well as any other.
        """
        weight = self.statistics.proximal_weight
        curvatures, vectors = flat_directions(self.uncorrected.hessian, FLAT * weight)
        if np.abs(secants.products[:-1].T @ vectors[:, curvatures == 0]).max(initial=0.0) < 1e-10:
            curvatures, vectors = curvatures[curvatures > 0], vectors[:, curvatures > 0]  # the table is as flat there
        if not len(curvatures):
            return vectors
        draws, variances = self.statistics.masked_draws(), np.zeros(len(curvatures))
        by_chance = replace(draws.rows, w=draws.rows.weights**2 * draws.finite_population_correction)
        for block, products in self.scaling.project(by_chance, vectors):
            variances += block.weights @ np.square(np.square(products))
        return np.sqrt(weight) * vectors[:, THIN_ROWS * variances >= (curvatures * self.scaling.weight) ** 2]


def weighted_loss(scaling: Scaling, statistics: SampledStatistics) -> DenseGram:
    """The Horvitz-Thompson estimate of the table's loss: sum_n w_n z_n z_n' / W over the draws."""
    if (drawn := statistics.drawn) is None:
        return DenseGram(np.diag(np.append(~scaling.used, 0.0)))
    return dense_gram_of(scaling.joint, drawn, statistics.table.weight)


def proximal_weight(scaling: Scaling, draws: Draws, pilot_size: int) -> float:
    """The curvature that both samples could have missed, which shrinks like p / (C0 C).

    Where a few rows, sure to be drawn, hold nearly all the variance, there is that much less to miss.
    """
    width, left_to_chance = draws.rows.width, 1.0
    if (draws.expected >= 1).any():
        blocks = replace(draws.rows, w=draws.rows.weights * (draws.expected < 1)).split()
        squares = sum(scaling.centered(block).column_squares(block.w) for block in blocks)
        variance = np.sum((squares * scaling.joint.inverse**2)[:-1])
        left_to_chance = min(1.0, 10.0 * variance / (scaling.weight * max(int(scaling.used.sum()), 1)))
    return PROXIMAL_FACTOR * left_to_chance * width / (max(pilot_size, width) * len(draws))
