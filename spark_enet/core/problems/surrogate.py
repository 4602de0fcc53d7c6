"""The loss that stands in for the full table's, and the guards that keep the correction from doing harm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.data.centered import Centered
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.dense import DenseGram
from spark_enet.core.gram.forms import dense_gram_of, gram_of
from spark_enet.core.linalg import flat_directions
from spark_enet.core.model.objective import Objective, Strength
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.correction import Anchors, corrected
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.solvers.newton import Solution
from spark_enet.core.solvers.solve import minimize, path

MISSED, SHORT = 0.2, 0.5  # shares of a column's variance that the sketch holds
SMALL = 20  # draws a feature
DAMPING = 100.0
FLAT = 10.0  # times the damping: a steeper direction would hardly feel the guard
THIN_ROWS = 10.0  # a curvature that is as uncertain as a count of this many rows is not trusted


def guard_damping(scaling: Scaling, draws: Draws, pilot_size: int) -> float:
    """Curvature that both samples could have missed. It shrinks like p / (C0 C); the factor is from BlogFeedback.

    Where a few rows, sure to be drawn, hold nearly all the variance, there is that much less to miss.
    """
    width, left_to_chance = draws.rows.width, 1.0
    if (draws.expected >= 1).any():
        blocks = replace(draws.rows, w=draws.rows.weights * (draws.expected < 1)).split()
        squares = sum(Centered.of(block, scaling.origin).column_squares(block.w) for block in blocks)
        variance = np.sum((squares * scaling.inverse**2)[:-1])
        left_to_chance = min(1.0, 10.0 * variance / (scaling.weight * max(int(scaling.used.sum()), 1)))
    return DAMPING * left_to_chance * width / (max(pilot_size, width) * len(draws))


def sketch_loss(scaling: Scaling, table: Moments, sample: Moments | None) -> DenseGram:
    """The inverse-probability estimate of the table's loss."""
    if sample is None:
        return DenseGram(np.diag(np.append(~scaling.used, 0.0)))
    return dense_gram_of(scaling, sample, table.weight)


def missed_columns(sketch: DenseGram, scaling: Scaling, table: Moments, share: float = MISSED) -> Array:
    """Indices into (x, y)."""
    return np.flatnonzero(sketch.matrix.diagonal() < share * scaling.diagonal(table))


def corrected_loss(sketch: DenseGram, scaling: Scaling, table: Moments, anchors: Anchors, share: float) -> DenseGram:
    """The corrected loss. A missed column first gets its exact variance, or its exact gradient would overshoot.

    Only raising the diagonal is safe: rescaling every column to its exact variance blows up on collinear data.
    """
    if len(missed := missed_columns(sketch, scaling, table, share)):
        sketch = DenseGram(sketch.matrix.copy())
        sketch.matrix[missed, missed] = scaling.diagonal(table)[missed]
    return corrected(sketch, anchors)


def guard(sketch: DenseGram, scaling: Scaling, draws: Draws, anchors: Anchors, damping: float) -> Array:
    """Directions of length sqrt(damping): those flat enough for it to matter, in which few rows or none were drawn.

    A direction that is flat in every row, as between near-twin columns, is estimated as well as any other.
    """
    values, vectors = flat_directions(sketch.hessian, FLAT * damping)
    if np.abs(anchors.products[:-1].T @ vectors[:, values == 0]).max(initial=0.0) < 1e-10:
        values, vectors = values[values > 0], vectors[:, values > 0]  # the table is as flat there as the sketch
    if not len(values):
        return vectors
    variances, by_chance = np.zeros(len(values)), draws.rows.weights**2 * draws.finite_population_correction
    for block, products in scaling.project(replace(draws.rows, w=by_chance), vectors):
        variances += block.weights @ np.square(np.square(products))
    return np.sqrt(damping) * vectors[:, THIN_ROWS * variances >= (values * scaling.weight) ** 2]


@dataclass(frozen=True)
class Surrogate:
    """`plain` is the paper's weighted loss, or the table's own. `loss` is the corrected one, if there are anchors.

    The guard is a ridge along the columns of `guard`, whose Hessian is guard @ guard'.
    """

    scaling: Scaling
    plain: DenseGram
    loss: DenseGram
    guard: Array
    anchors: Anchors | None = None
    mended_below: float = MISSED

    @classmethod
    def exact(cls, table: Moments, objective: Objective) -> Surrogate:
        scaling = Scaling.of(table, objective)
        loss = gram_of(scaling, table)
        return cls(scaling, loss, loss, np.zeros((table.width, 0)))

    @classmethod
    def sketched(
        cls, table: Moments, sample: Moments | None, objective: Objective, draws: Draws, damping: float | None
    ) -> Surrogate:
        """`sample` is the moments of `draws`. Without a `damping` there is no correction."""
        scaling = Scaling.of(table, objective)
        plain = sketch_loss(scaling, table, sample)
        # In a small sketch the few rows of a short column are often explained by others, and its step then overshoots
        # many times. In a large one, mending it does the greater harm: that shifts all levels that share a rare base.
        share = SHORT if len(draws) < SMALL * table.width else MISSED
        if damping is None:
            return cls(scaling, plain, plain, np.zeros((table.width, 0)), None, share)
        anchors = Anchors.from_scan(table, scaling)
        ridge = guard(plain, scaling, draws, anchors, damping)
        return cls(scaling, plain, corrected_loss(plain, scaling, table, anchors, share), ridge, anchors, share)

    def fit(self, strengths: Sequence[Strength], start: Array | None = None) -> list[Solution]:
        """With a guard, minimise loss + |guard' (theta - uncorrected fit)|^2 / 2.

        Where the sketch's Hessian cannot be trusted to turn a gradient into a step, the uncorrected fit then stands.
        """
        if not self.guard.size:
            return path(self.loss, self.scaling, strengths, start)
        solutions = []
        for strength, plain in zip(strengths, path(self.plain, self.scaling, strengths, start), strict=True):
            theta = plain.theta
            damped = self.loss.around(theta, self.loss.value(theta), self.loss.gradient(theta), self.guard)
            found = minimize(damped, self.scaling, strength, theta)
            solutions.append(Solution(found.theta, plain.steps + found.steps, plain.converged and found.converged))
        return solutions
