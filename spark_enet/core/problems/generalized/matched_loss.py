"""A sketch's loss with the table's exact value, gradient and Hessian at the expansion point b0.

The Hessian is the features' mean and covariance under the rows' curvatures, times the sum of those. Adding the
table's Hessian less the sketch's would not be convex. So the drawn rows are reweighted and moved, by an affine map
of their features, until their own three moments are the table's. Each keeps its linear predictor at b0.

A row that was sure to be drawn stands for itself alone. It stays as it is, and the others are matched to the rest
of the table.

The sketch then has to estimate only the terms of third and higher order in b - b0.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.families.family import TINY, RowTerms
from spark_enet.core.linalg import Factor
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.smooth.centered_draws import CenteredDraws
from spark_enet.core.problems.smooth.sample_loss import CorrectedLoss, SampleLoss
from spark_enet.core.solvers.loss_sums import ExpansionPoint, LossRequest, LossSums, ProximalTerm
from spark_enet.core.solvers.proximal_newton import Trial

LEAST_COVERED = (
    0.25  # of a direction's variance. Rows that hold less are stretched only so far, and a quadratic adds the rest.
)

# Where a loss turns linear, the sketch's error could carry a step off for good. So a linear predictor that moves by
# more than the slack meets this share of its row's curvature. Less would take longer steps, and overshoot more often.
SLACK, STIFFNESS = 2.0, 0.03
ROUNDING = 1e-12  # of the table's Hessian. What the sure rows leave of it is known only so far.


@dataclass(frozen=True)
class Matching:
    """The map x - origin -> (x - origin) @ stretch + shift, in the data's units. The `stretch` is p by p.

    `missing` @ missing' is the standardized covariance that the moved rows still lack.
    """

    origin: Array
    stretch: Array
    shift: Array
    missing: Array

    @classmethod
    def of(cls, drawn: Moments, table: Moments, rounding: Array, scaling: Scaling) -> Matching:
        """With W'CW = I for the table's covariance C, the rows' own is W'SW = V diag(covered) V'.

        Stretching each column of WV by 1 / sqrt(covered) is the least move that turns S into C. The `rounding`
        of each standardized variance is added to both.
        """
        used, inverse = scaling.used, scaling.inverse
        covariance, sampled = (scaling.covariance(each) + np.diag(rounding) for each in (table, drawn))
        factor = Factor.of(covariance, 0.0, keep=used, damp=True)
        whitening = np.zeros((len(used), factor.rank))
        whitening[used] = factor.root_times(np.eye(factor.rank))
        covered, rotation = linalg.eigh(whitening.T @ sampled @ whitening) if used.any() else (np.zeros(0), np.eye(0))
        directions = whitening @ rotation
        duals, taken_as = covariance @ directions, np.maximum(covered, LEAST_COVERED)
        change = (directions * (taken_as**-0.5 - 1.0)) @ duals.T
        stretch = np.eye(len(used)) + inverse[:, None] * change * scaling.scale
        shift = (table.feature_mean - scaling.origin) - (drawn.feature_mean - scaling.origin) @ stretch
        missing = (duals * np.sqrt(1.0 - covered / taken_as))[:, covered < LEAST_COVERED]
        return cls(scaling.origin, stretch, shift, missing[:, np.abs(missing).max(axis=0, initial=0.0) > 0])

    def step(self, step: Parameters) -> Parameters:
        """The step that does to the rows as they are what this one does to the moved rows."""
        coefficients = step.coefficients
        return Parameters(self.stretch @ coefficients, step.intercept + float(self.shift @ coefficients), step.scale)

    def sums(self, sums: LossSums) -> LossSums:
        """Those of the moved rows, from those of the rows as they are."""
        gradient, hessian = sums.gradient, sums.hessian
        on_features = gradient.coefficients @ self.stretch + self.shift * gradient.intercept
        if hessian is not None:
            mean = self.origin + (hessian.feature_mean - self.origin) @ self.stretch + self.shift
            covariance = np.pad(self.stretch.T @ hessian.dense().products[:-1, :-1] @ self.stretch, (0, 1))
            hessian = Moments(hessian.rows, hessian.weight, np.append(mean, 0.0), covariance.diagonal(), covariance)
        return replace(sums, gradient=replace(gradient, coefficients=on_features), hessian=hessian)


class MatchedLoss(CorrectedLoss):
    """The corrected loss of the sure rows and the moved ones, which are its `draws`. The `expansion` has a Hessian."""

    def __init__(self, draws: CenteredDraws, scaling: Scaling, expansion: ExpansionPoint) -> None:
        center, table = scaling.standardized(expansion.parameters), expansion.sums.hessian
        assert table is not None
        is_sure = draws.finite_population_correction <= 0
        rest: Moments | None = table.dense()
        self._sure, self._about_origin = None, scaling.about_origin(center)
        if is_sure.any() and not is_sure.all():
            self._sure = SampleLoss(draws.where(is_sure), scaling, expansion.family)
            draws, sure = draws.where(~is_sure), _hessian(self._sure, center)
            rest = table.dense().without(sure) if table.weight - sure.weight > ROUNDING * table.weight else None
        drawn = _hessian(SampleLoss(draws, scaling, expansion.family), center)
        rest = rest or drawn
        rounding = ROUNDING * table.weight / rest.weight * scaling.joint.diagonal(table)[:-1]
        self.matching = Matching.of(drawn, rest, rounding, scaling)
        reweighted = replace(draws.rows, w=draws.rows.weights * (rest.weight / drawn.weight))
        lacking = np.sqrt(rest.weight / scaling.weight / scaling.curvature_unit) * self.matching.missing
        super().__init__(replace(draws, rows=reweighted), scaling, expansion, lacking)

    def _request(self, trial: Trial) -> LossRequest:
        request, center = super()._request(trial), self._about_origin
        return replace(request, parameters=center + self.matching.step(request.parameters - center))

    def _sums(self, trial: Trial, proximal: list[ProximalTerm] | None) -> LossSums:
        moved = self.moved_sums(trial, proximal)
        return moved if self._sure is None else moved + self._sure._sums(trial, None)

    def moved_sums(self, trial: Trial, proximal: list[ProximalTerm] | None = None) -> LossSums:
        return self.matching.sums(super()._sums(trial, proximal))

    def times(self, directions: Array) -> Iterator[Array]:
        on_features = directions[:-1] * self.scaling.inverse[:, None]
        on_intercept = directions[-1] + self.matching.shift @ on_features
        return super().times(
            np.vstack([self.matching.stretch @ on_features * self.scaling.scale[:, None], on_intercept])
        )

    @cached_property
    def _proximal_terms(self) -> list[ProximalTerm]:
        return self._by_block(STIFFNESS * self.center_terms.curvature, SLACK)

    def remainders(self, point: Parameters, terms: RowTerms) -> Array:
        """r = l'(eta + m) - l'(eta) - l''(eta) m for each drawn row, which moves by m. The `terms` are at the point."""
        center = self.center_terms
        return terms.gradient - center.gradient - center.curvature * self.moves(point)

    def remainder_bound(self, point: Parameters) -> float:
        """About the most that R' H^-1 R can be, where R is all that the exact expansion leaves out of the gradient.

        R = E[r x] is a projection of the remainders r, so that is at most E[r^2 / l'']. The drawn rows estimate this.
        They say nothing of the directions that they lack, so the whole step along those is added.
        """
        terms = self.row_terms(point)
        remainders = self.remainders(point, terms)
        curvature = np.maximum(np.maximum(terms.curvature, self.center_terms.curvature), TINY)
        unseen = self._ridge.T @ (point - self.center).coefficients
        return float(self.draws.rows.weights @ (remainders**2 / curvature) / self.scaling.weight + unseen @ unseen)


def _hessian(sample: SampleLoss, point: Parameters) -> Moments:
    moments = sample.of_rows(Trial(point, damping=0.0)).hessian
    assert moments is not None
    return moments.dense()
