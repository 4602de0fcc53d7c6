"""A sample's stand-in for a table's smooth loss.

With L the weighted loss of the drawn rows, and an expansion point b0 at which a scan has measured the table's loss T,

    corrected(b) = L(b) + (T - L)(b0) + grad(T - L)(b0)'(b - b0)

has the table's value and gradient at b0. A loss may grow only linearly, so the added term could outrun it along a
direction in which few rows were drawn. The fit therefore minimises this plus proximal terms about b0.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from spark_enet.core.data.joint import without_label
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.families.family import FISHER, Family, RowTerms
from spark_enet.core.gram.forms import dense_gram_of
from spark_enet.core.linalg import Factor
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.sandwich import TRACE_RANK
from spark_enet.core.problems.smooth.centered_draws import CenteredDraws
from spark_enet.core.solvers.loss_sums import (
    ExpansionPoint,
    LossAccumulator,
    LossRequest,
    LossSums,
    ProximalTerm,
    QuadraticModel,
)
from spark_enet.core.solvers.proximal_newton import Trial
from spark_enet.core.streams import stream


class SampleLoss:
    """The weighted loss of drawn rows, which is the table's own if they are all its rows. Points are standardized."""

    def __init__(self, draws: CenteredDraws, scaling: Scaling, family: Family) -> None:
        self.draws, self.scaling, self.family = draws, scaling, family
        self.blocks = list(draws.blocks())

    def __call__(self, trial: Trial) -> QuadraticModel:
        """What the fit minimises."""
        return self.of_rows(trial)

    def estimate(self, point: Parameters) -> QuadraticModel:
        """Of the table's loss."""
        return self.of_rows(Trial(point))

    def of_rows(self, trial: Trial, proximal: list[ProximalTerm] | None = None) -> QuadraticModel:
        """The drawn rows' own weighted loss."""
        return self._sums(trial, proximal).standardized(self.scaling)

    def _request(self, trial: Trial) -> LossRequest:
        return LossRequest.at(self.family, self.scaling, trial.point, trial.damping)

    def _sums(self, trial: Trial, proximal: list[ProximalTerm] | None) -> LossSums:
        accumulator = LossAccumulator(self._request(trial))
        for at, (block, centered) in enumerate(self.blocks):
            accumulator.add(block, centered, proximal[at] if proximal else None)
        sums = accumulator.finish()
        assert sums is not None
        if (hessian := sums[0].hessian) is None:
            return sums[0]
        return replace(sums[0], hessian=replace(hessian, mean=hessian.mean + np.append(self.draws.shift, 0.0)))

    def predictors(self, point: Parameters) -> Array:
        """Each drawn row's linear predictor, counted from the scaling's origin."""
        request = self._request(Trial(point))
        return np.concatenate([request.predictors(block, centered) for block, centered in self.blocks])

    def row_terms(self, point: Parameters) -> RowTerms:
        """Each drawn row's, with the derivatives standardized."""
        scaling = self.scaling
        terms = self._request(Trial(point)).row_terms(self.draws.rows.y, self.predictors(point))
        return replace(
            terms,
            gradient=terms.gradient / scaling.gradient_unit,
            scale_gradient=None if terms.scale_gradient is None else terms.scale_gradient / scaling.gradient_unit,
            curvature=terms.curvature / scaling.curvature_unit,
            irls_weight=terms.irls_weight / scaling.curvature_unit,
        )

    def sampled_gradients(self, terms: RowTerms) -> tuple[Array, Array]:
        """Each row's derivative by its linear predictor, and that by the scale, from its `row_terms`."""
        return terms.gradient, np.zeros(len(self.draws)) if terms.scale_gradient is None else terms.scale_gradient

    def times(self, directions: Array) -> Iterator[Array]:
        """Pieces of the standardized rows (x, 1), each times the (p + 1) by k directions."""
        joint, on_features = self.scaling.joint, without_label(directions[:-1])
        shifted = replace(joint, origin=joint.origin - np.append(self.draws.shift, 0.0))
        for block, _ in self.blocks:
            yield from (products + directions[-1] for _, products in shifted.project(block, on_features))

    def hessian(self, model: QuadraticModel) -> Array:
        """By the coefficients, the intercept and the scale: the (p + 2) by (p + 2) matrix E[l'' v v'].

        `SmoothLinearization` defines v. The curvature l'' includes any damping and proximal stiffness of the `model`,
        whose ridge is added.
        """
        moments, scaling = model.hessian, self.scaling
        assert moments is not None
        joint = scaling.joined(0.0, 1.0)  # the coupling stays as it is
        without_ones = dense_gram_of(joint, moments).matrix
        means = (moments.mean - joint.origin) * joint.inverse
        if not scaling.objective.fit_intercept:
            means = np.zeros_like(means)
        matrix = np.insert(np.insert(without_ones, -1, means, axis=0), -1, np.insert(means, -1, 1.0), axis=1)
        matrix *= moments.weight / scaling.weight / scaling.curvature_unit
        if model.ridge is not None:
            matrix[:-2, :-2] += model.ridge @ model.ridge.T
        return matrix


class CorrectedLoss(SampleLoss):
    """The p by k `proximal_directions` D add a term for what no drawn row's own term holds.

    It is |D'(theta - theta0)|^2 / 2, times the family's usual curvature.
    """

    information: Moments | None = None  # Fisher's at the expansion point, if the scan has measured that too

    def __init__(
        self, draws: CenteredDraws, scaling: Scaling, expansion: ExpansionPoint, proximal_directions: Array
    ) -> None:
        super().__init__(draws, scaling, expansion.family)
        self.expansion, self.center = expansion, scaling.standardized(expansion.parameters)
        self._ridge = proximal_directions / np.sqrt(self.family.flatness(self.center))
        self._of_table = expansion.sums.standardized(scaling)
        self._of_sample = self.of_rows(Trial(self.center))

    def __call__(self, trial: Trial) -> QuadraticModel:
        model = self._corrected(self.of_rows(trial, self._proximal_terms), trial.point)
        moved = self._ridge.T @ (trial.point - self.center).coefficients
        gradient = model.gradient + Parameters(self._ridge @ moved, 0.0, 0.0)
        return replace(model, value=model.value + moved @ moved / 2, gradient=gradient, ridge=self._ridge)

    def estimate(self, point: Parameters) -> QuadraticModel:
        return self._corrected(self.of_rows(Trial(point)), point)

    def table_objective(self, penalty: Penalty) -> float:
        """Exactly, at the expansion point."""
        return self._of_table.value + penalty.value(self.center.coefficients)

    def _corrected(self, model: QuadraticModel, point: Parameters) -> QuadraticModel:
        """Add (T - L)(b0) + grad(T - L)(b0)'(b - b0) to L."""
        table, sample = self._of_table, self._of_sample
        slope = table.gradient - sample.gradient
        return replace(
            model,
            value=model.value + (table.value - sample.value) + slope @ (point - self.center),
            constant=table.constant,
            gradient=model.gradient + slope,
            irls_weight=model.irls_weight + (table.irls_weight - sample.irls_weight),
            pearson=model.pearson + (table.pearson - sample.pearson),
            squared_error=model.squared_error + (table.squared_error - sample.squared_error),
        )

    @cached_property
    def center_terms(self) -> RowTerms:
        return self.row_terms(self.center)

    def moves(self, point: Parameters) -> Array:
        """How far each drawn row's linear predictor is from that at the expansion point."""
        return self.predictors(point) - self.predictors(self.center)

    def sampled_gradients(self, terms: RowTerms) -> tuple[Array, Array]:
        """The table's gradient at the expansion point is exact, so only a row's change from there is sampled."""
        on_predictor, on_scale = super().sampled_gradients(terms)
        center_on_predictor, center_on_scale = super().sampled_gradients(self.center_terms)
        return on_predictor - center_on_predictor, on_scale - center_on_scale

    @cached_property
    def _proximal_terms(self) -> list[ProximalTerm]:
        """A term for each row. It is the stiffer, the more of a direction rests on that row by chance.

        The stiffness is the row's curvature under iteratively reweighted least squares, times its leverage there and
        its finite-population correction.
        """
        center, draws, scaling = self.center, self.draws, self.scaling
        curvature = self.center_terms.irls_weight
        without_scale = self.hessian(self.of_rows(Trial(center, FISHER)))[:-1, :-1]
        roots = Factor.of(without_scale, 0.0).trace_directions(TRACE_RANK, stream(0, "leverage"))
        squared_norms = np.concatenate([np.sum(products**2, axis=1) for products in self.times(roots)])
        leverage = squared_norms * curvature * draws.rows.weights / scaling.weight
        by_chance = np.minimum(leverage * draws.finite_population_correction, 1.0)
        return self._by_block(by_chance * curvature, slack=0.0)

    def _by_block(self, stiffness: Array, slack: float) -> list[ProximalTerm]:
        """Proximal terms about the expansion point, from each row's standardized stiffness."""
        cuts = np.cumsum([len(block) for block, _ in self.blocks])[:-1]
        stiffnesses = np.split(stiffness * self.scaling.curvature_unit, cuts)
        predictors = np.split(self.predictors(self.center), cuts)
        return [ProximalTerm(*pair, slack) for pair in zip(stiffnesses, predictors, strict=True)]
