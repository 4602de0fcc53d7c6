"""Scoring blocks of rows on the executors. `posp` has the formula."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import AnyCentered, Centered, feature_center
from spark_enet.core.data.joint import without_label
from spark_enet.core.data.matrices import Array
from spark_enet.core.linalg import Factor, flat_directions, random_frame
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.sampling.posp import LEVERAGE, RESIDUAL, UNIFORM, posp_score
from spark_enet.core.sampling.unseen import UNSEEN_ROWS, RunningCounts, Unseen
from spark_enet.core.solvers.loss_sums import LossRequest

HIGH_LEVERAGE = 0.15  # a pilot row of this much is one of a kind that has under seven


@dataclass(frozen=True)
class Norms:
    """k standardized `directions` D, and k by 2 `factors` F, that give two quadratic forms of a row as (x'D)^2 @ F.

    The first is the squared norm in the row's score: ||M^-1 x||^2 or, for the L-optimal score, ||x||^2. The second is
    its leverage, x' M^-1 x.
    """

    directions: Array
    factors: Array

    @classmethod
    def of(cls, scaling: Scaling, hessian: Factor, *, lopt: bool, ranks: Array, rng: np.random.Generator) -> Norms:
        """Each form is estimated from `ranks` random directions, of which one may be 0; or is exact, if both are."""
        width = len(scaling.used)
        # The paper measures error in the data's units; the other conventions must not depend on them.
        unit = np.ones(width)
        if scaling.objective.convention == "paper":
            unit = np.where(scaling.penalized_unit > 0, scaling.penalized_unit / scaling.predictor_unit, 1.0)
        if 0 < ranks.max() < min(width, hessian.rank):
            frame = random_frame(width, ranks[RESIDUAL], rng)
            for_norm = frame / unit[:, None] if lopt else hessian.solve(frame * unit[:, None])
            for_leverage = hessian.root_times(random_frame(hessian.rank, ranks[LEVERAGE], rng))
            return cls(np.hstack([for_norm, for_leverage]), np.repeat(np.eye(2), ranks, axis=0))
        root = hessian.root_times(np.eye(hessian.rank))
        if lopt:
            return cls(np.hstack([np.diag(1.0 / unit), root]), np.repeat(np.eye(2), [width, hessian.rank], axis=0))
        # One basis makes both forms diagonal, which halves the work a row.
        values, rotation = linalg.eigh((root * unit[:, None]).T @ (root * unit[:, None]))
        return cls(root @ rotation, np.column_stack([np.maximum(values, 0.0), np.ones_like(values)]))


@dataclass(frozen=True)
class Importance:
    """The pilot's estimate and M^-1, as one p by (1 + k) `matrix`. They give each row its scores.

    With t = (x - origin) @ matrix, a row's linear predictor is t[0] + the intercept in `pilot_loss`. Its two `Norms`
    are t[1:]^2 @ factors, plus `of_ones` for the intercept's column. The residual in its score is the family's
    gradient times `residual_unit`; for least squares that is the standardized residual itself.

    With a `least_curvature`, the rows differ in curvature, and each one's leverage is multiplied by its own plus that.
    """

    pilot_loss: LossRequest
    matrix: Array
    factors: Array
    of_ones: float
    residual_unit: float
    unseen: Unseen | None = None
    least_curvature: float | None = None

    @classmethod
    def of(cls, scaling: Scaling, point: Parameters, norms: Norms) -> Importance:
        """At a standardized point."""
        family = scaling.objective.family
        pilot_loss = LossRequest.at(family, scaling, point)
        matrix = np.column_stack([pilot_loss.parameters.coefficients, norms.directions * scaling.inverse[:, None]])
        residual_unit = family.flatness(point) / scaling.gradient_unit
        return cls(pilot_loss, matrix, norms.factors, float(scaling.objective.fit_intercept), residual_unit)

    def _centered(self, block: Block) -> AnyCentered:
        return Centered.of(block, np.append(self.pilot_loss.origin, self.pilot_loss.predictor_origin))

    def with_unseen(self, columns: Array, values: Array, pilot: Block) -> Importance:
        """For a pilot in which these columns keep their `values`."""
        if not len(columns):
            return self
        typical = np.median(self._squares(self._project(self._centered(pilot.take(slice(512))))), axis=1)
        return replace(self, unseen=Unseen(columns, values[columns], len(pilot), np.maximum(typical, 1.0)))

    def for_partition(self) -> Callable[..., Array]:
        """A function from each of a partition's blocks, in turn, to its 3 by n scores, each times the row's weight.

        It takes the block and, if the caller has them, the block centred and the product of that with `matrix`.
        """
        return partial(self._scores, None if self.unseen is None else RunningCounts(self.unseen))

    def _project(self, centered: AnyCentered, projected: Array | None = None) -> Array:
        projected = centered.project(without_label(self.matrix)) if projected is None else projected
        if (shift := feature_center(centered) - self.pilot_loss.origin).any():
            projected += (shift @ self.matrix)[:, None]
        return projected

    def _squares(self, projected: Array) -> Array:
        """The 2 by n squared norms and leverages. This overwrites all of `projected` but its first row."""
        return self.factors.T @ np.square(projected[1:], out=projected[1:]) + self.of_ones

    def _scores(
        self,
        counts: RunningCounts | None,
        block: Block,
        centered: AnyCentered | None = None,
        projected: Array | None = None,
    ) -> Array:
        """w_n times the three scores: |r_n| ||M^-1 x_n||, the leverage, and 1."""
        projected = self._project(centered or self._centered(block), projected)
        squares = self._squares(projected)
        if counts is not None:
            counts.rescore(block, squares)
        squared_norms, leverages = squares
        predictors = self.pilot_loss.completed(block, projected[0])
        if self.least_curvature is None:
            gradients = self.pilot_loss.row_gradients(block.y, predictors)
        else:
            terms = self.pilot_loss.row_terms(block.y, predictors)
            gradients, leverages = terms.gradient, leverages * (1.0 + terms.curvature / self.least_curvature)
        scores = np.ones((3, len(block)))
        scores[RESIDUAL] = posp_score(self.residual_unit * gradients, squared_norms)
        scores[LEVERAGE] = leverages
        if block.w is not None:
            scores *= block.w
        return scores


def uniform_scores(block: Block, *unused: object) -> Array:
    scores = np.zeros((3, len(block)))
    scores[UNIFORM] = 1.0
    return scores


def pilot_hessian(gram: Array, curvature: Array, rows: int) -> Factor:
    """M from a pilot of that many rows. A direction in which it never moves gets a large score, not an infinite one.

    A direction that is merely flat keeps its curvature, so that rows which stand out along it are found.
    """
    floor = UNSEEN_ROWS / rows
    if (curvature >= floor).all():
        return Factor.of(gram, curvature, damp=True)
    values, vectors = flat_directions(gram, floor)
    unseen = vectors[:, values == 0]
    return Factor.of(gram + floor * unseen @ unseen.T if unseen.size else gram, curvature, damp=True)


def high_leverages(pilot: Block, scaling: Scaling, hessian: Factor, rng: np.random.Generator) -> Array:
    """Each row's leverage within the pilot where that stands out, as in a level of a few rows; otherwise zero."""
    least = max(HIGH_LEVERAGE, 3 * pilot.width / len(pilot))
    share, found = pilot.weights / scaling.weight, np.zeros(len(pilot))
    rough = scaling.project(pilot, hessian.trace_directions(16, rng))  # to pick the rows that are worth an exact one
    likely = np.flatnonzero(share * np.concatenate([np.sum(products**2, axis=1) for _, products in rough]) > least / 2)
    pieces = (scaling.standardize(block) for block in pilot.take(likely).split(outputs=pilot.width))
    found[likely] = np.concatenate([np.zeros(0), *(np.sum(hessian.whiten(x.T) ** 2, axis=0) for x in pieces)])
    found *= share
    return np.where(found > least, found, 0.0)
