"""A sample's stand-in for a table's smooth loss.

With L the weighted loss of the drawn rows, and an expansion point b0 at which a scan has measured the table's loss T,

    corrected(b) = L(b) + (T - L)(b0) + grad(T - L)(b0)'(b - b0)

has the table's value and gradient at b0. The loss grows only linearly, so the added term could outrun it along a
direction in which few rows were drawn. The fit therefore minimises this plus proximal terms about b0.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from spark_enet.core.data.centered import Centered
from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.forms import dense_gram_of
from spark_enet.core.linalg import Factor
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.sandwich import TRACE_RANK
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.solvers.loss_sums import (
    ExpansionPoint,
    LossAccumulator,
    Measure,
    ProximalTerm,
    QuadraticModel,
    predictions,
)
from spark_enet.core.streams import stream


class SampleLoss:
    """The weighted loss of drawn rows, which is the table's own if they are all its rows. Points are standardized."""

    def __init__(self, draws: Draws, scaling: Scaling, fence: tuple[float, float]) -> None:
        self.loss, self.draws, self.scaling, self.fence = scaling.objective.row_loss, draws, scaling, fence
        self.blocks = [(block, Centered.of(block, scaling.origin)) for block in draws.rows.split()]

    def __call__(self, point: Parameters, damping: float | None) -> QuadraticModel:
        """What the fit minimises."""
        return self._of_rows(point, damping)

    def estimate(self, point: Parameters) -> QuadraticModel:
        """Of the table's loss."""
        return self._of_rows(point, None)

    def _of_rows(
        self, point: Parameters, damping: float | None, proximal: list[ProximalTerm] | None = None
    ) -> QuadraticModel:
        """The drawn rows' own weighted loss and gradient. With a `damping`, their Hessian too."""
        measure = Measure(self.loss, self.scaling.about_origin(point), self.scaling.origin, self.fence, damping)
        accumulator = LossAccumulator(measure)
        for at, (block, centered) in enumerate(self.blocks):
            accumulator.add(block, centered, proximal[at] if proximal else None)
        sums = accumulator.finish()
        assert sums is not None
        return sums.standardized(self.scaling)

    def _predictions(self, point: Parameters) -> Array:
        parameters, origin = self.scaling.about_origin(point), self.scaling.origin
        return np.concatenate([predictions(parameters, origin, centered) for _, centered in self.blocks])

    def scaled_residuals(self, point: Parameters) -> Array:
        """u = r / s of each row."""
        residuals = self.draws.rows.y - self.scaling.origin[-1] - self._predictions(point)
        return residuals / (point.scale * self.scaling.label_unit)

    def row_derivatives(self, point: Parameters) -> tuple[Array, Array]:
        """What each row adds to the gradient: -psi (x, 1) for the coefficients and the intercept, and a term for the
        scale. This gives psi, and that term.
        """
        u = self.scaled_residuals(point)
        return self.loss.psi(u), self.loss.scale_derivative(u)

    def times(self, directions: Array) -> Iterator[Array]:
        """Pieces of the standardized rows (x, 1), each times the (p + 1) by k directions."""
        return (products + directions[-1] for _, products in self.scaling.project(self.draws.rows, directions[:-1]))

    def hessian(self, model: QuadraticModel) -> Array:
        """The (p + 2) by (p + 2) matrix E[rho'' v v'], for v = (x, 1, u).

        Divided by the scale, it is the Hessian by the coefficients, the intercept and the scale. The `model`'s
        rho'' includes any damping and proximal stiffness that `LossAccumulator.add` gave the rows.
        """
        moments, scaling = model.hessian, self.scaling
        assert moments is not None
        origin, inverse = np.append(scaling.origin[:-1], 0.0), np.append(scaling.inverse[:-1], 1.0)  # u stays as it is
        without_ones = dense_gram_of(replace(scaling, origin=origin, inverse=inverse), moments).matrix
        means = (moments.mean - origin) * inverse if scaling.objective.fit_intercept else np.zeros_like(origin)
        matrix = np.insert(np.insert(without_ones, -1, means, axis=0), -1, np.insert(means, -1, 1.0), axis=1)
        return matrix * (moments.weight / scaling.weight)


class CorrectedLoss(SampleLoss):
    """The p by k `proximal_directions` D add |D'(theta - theta0)|^2 / 2s0, for what no drawn row's own term holds."""

    def __init__(self, draws: Draws, scaling: Scaling, expansion: ExpansionPoint, proximal_directions: Array) -> None:
        super().__init__(draws, scaling, expansion.fence)
        self.expansion, self.center = expansion, scaling.standardized(expansion.parameters)
        self._ridge = proximal_directions / np.sqrt(self.center.scale)
        self._of_table = expansion.sums.standardized(scaling)
        self._of_sample = self._of_rows(self.center, None)

    def __call__(self, point: Parameters, damping: float | None) -> QuadraticModel:
        model = self._corrected(self._of_rows(point, damping, self._proximal_terms), point)
        moved = self._ridge.T @ (point - self.center).coefficients
        gradient = model.gradient + Parameters(self._ridge @ moved, 0.0, 0.0)
        return replace(model, value=model.value + moved @ moved / 2, gradient=gradient, ridge=self._ridge)

    def estimate(self, point: Parameters) -> QuadraticModel:
        return self._corrected(self._of_rows(point, None), point)

    def _corrected(self, model: QuadraticModel, point: Parameters) -> QuadraticModel:
        """Add (T - L)(b0) + grad(T - L)(b0)'(b - b0) to L."""
        table, sample = self._of_table, self._of_sample
        slope = table.gradient - sample.gradient
        return replace(
            model,
            value=model.value + (table.value - sample.value) + slope @ (point - self.center),
            gradient=model.gradient + slope,
            psi_square=model.psi_square + (table.psi_square - sample.psi_square),
            beyond_fence=table.beyond_fence,
        )

    def row_derivatives(self, point: Parameters) -> tuple[Array, Array]:
        """The table's gradient at the expansion point is exact, so only a row's change from there is sampled."""
        psi, on_scale = super().row_derivatives(point)
        center_psi, center_on_scale = super().row_derivatives(self.center)
        return psi - center_psi, on_scale - center_on_scale

    @cached_property
    def _proximal_terms(self) -> list[ProximalTerm]:
        """A term for each row. It is the stiffer, the more of a direction rests on that row by chance.

        The stiffness is the row's curvature under iteratively reweighted least squares, times its leverage there and
        its finite-population correction.
        """
        center, draws = self.center, self.draws
        curvature = self.loss.irls_weight(self.scaled_residuals(center))
        hessian = Factor.of(self.hessian(self._of_rows(center, 1.0))[:-1, :-1], 0.0)
        roots = hessian.trace_directions(TRACE_RANK, stream(0, "leverage"))
        squared_norms = np.concatenate([np.sum(products**2, axis=1) for products in self.times(roots)])
        leverage = squared_norms * curvature * draws.rows.weights / self.scaling.weight
        by_chance = np.minimum(leverage * draws.finite_population_correction, 1.0)
        stiffness = by_chance * curvature / (center.scale * self.scaling.label_unit)
        cuts = np.cumsum([len(block) for block, _ in self.blocks])[:-1]
        return list(map(ProximalTerm, np.split(stiffness, cuts), np.split(self._predictions(center), cuts)))
