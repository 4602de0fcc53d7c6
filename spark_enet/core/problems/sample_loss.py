"""A sample's stand-in for a table's Huber loss, and how far its minimum may be from the table's.

The correction adds the linear term that makes the gradient exact at an expansion point, which a scan has measured. The
loss grows only linearly, so that term could outrun it along a direction in which few rows were drawn. Each row
therefore gets a proximal term, which is the stiffer the more of a direction rests on that row by chance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spark_enet.core.data.centered import Centered
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.data.typical_labels import TypicalLabels
from spark_enet.core.gram.forms import dense_gram_of
from spark_enet.core.linalg import Factor
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.surrogate import Surrogate, missed_columns
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.solvers.loss_sums import (
    LossAccumulator,
    LossSums,
    Measure,
    ProximalTerm,
    QuadraticModel,
    predictions,
)
from spark_enet.core.solvers.proximal_newton import (
    COLD_DAMPING,
    LEAST_DAMPING,
    WARM_DAMPING,
    LossFunction,
    Minimum,
    proximal_newton,
)
from spark_enet.core.solvers.solve import minimize
from spark_enet.core.streams import stream

DIRECTIONS = 64
RESTART_SCALE = 0.1  # standardized; from a collapsed scale the coefficients could hardly move


@dataclass(frozen=True)
class ExpansionPoint:
    """Parameters in the data's units, with the table's exact sums there."""

    parameters: Parameters
    sums: LossSums


def ridge_of(surrogate: Surrogate, table: Moments) -> Array:
    """For what no drawn row's proximal term holds: least squares' guard, and the columns that the sample has missed."""
    missed = missed_columns(surrogate.plain, surrogate.scaling, table, surrogate.mended_below)
    missed = missed[missed < table.width]
    columns = np.zeros((table.width, len(missed)))
    columns[missed, np.arange(len(missed))] = np.sqrt(surrogate.scaling.diagonal(table)[missed])
    return np.hstack([surrogate.guard, columns])


def cold_start(squares: Surrogate, table: Moments, typical: TypicalLabels, strength: Strength) -> Parameters:
    """Standardized: the least-squares fit or, if far labels have swamped that, the median."""
    if typical.are_swamped_in(table):
        return Parameters(np.zeros(table.width))
    theta = minimize(squares.plain, squares.scaling, strength).theta
    return Parameters(theta, 0.0, np.sqrt(max(2 * squares.plain.value(theta), 1e-12)))


def restarted(found: Minimum) -> Parameters:
    return replace(found.parameters, scale=RESTART_SCALE) if found.collapsed else found.parameters


def descend(loss: LossFunction, scaling: Scaling, strength: Strength, start: Parameters, *, warm: bool) -> Minimum:
    return proximal_newton(loss, scaling, strength, start, WARM_DAMPING if warm else COLD_DAMPING)


def fitted(found: Minimum, scaling: Scaling, typical: TypicalLabels) -> Parameters:
    """In the data's units. Where most rows are fitted exactly, an intercept that is the median but for rounding is."""
    parameters = scaling.in_data_units(found.parameters)
    is_median = found.collapsed and abs(parameters.intercept - typical.median) < 0.01 * parameters.scale
    return (
        replace(parameters, intercept=typical.median) if is_median and scaling.objective.fit_intercept else parameters
    )


class SampleLoss:
    """The loss of drawn rows. Without an expansion point it is their weighted loss, and the table's if they are all."""

    def __init__(
        self,
        draws: Draws,
        scaling: Scaling,
        fence: tuple[float, float],
        expansion: ExpansionPoint | None = None,
        ridge: Array | None = None,
    ) -> None:
        assert scaling.objective.huber is not None
        self.loss, self.draws, self.scaling = scaling.objective.huber, draws, scaling
        self.fence, self.expansion, self.ridge = fence, expansion, ridge
        self.blocks = [(block, Centered.of(block, scaling.origin)) for block in draws.rows.split()]

    def _rows(
        self, point: Parameters, damping: float | None, proximal: list[ProximalTerm] | None = None
    ) -> QuadraticModel:
        measure = Measure(self.loss, self.scaling.about_origin(point), self.scaling.origin, self.fence, damping)
        accumulator = LossAccumulator(measure)
        for at, (block, centered) in enumerate(self.blocks):
            accumulator.add(block, centered, proximal[at] if proximal else None)
        sums = accumulator.finish()
        assert sums is not None
        return sums.standardized(self.scaling)

    @cached_property
    def center(self) -> Parameters:
        """The expansion point, standardized."""
        assert self.expansion is not None
        return self.scaling.standardized(self.expansion.parameters)

    @cached_property
    def _shortfall(self) -> QuadraticModel:
        """By how much the table's value and gradient exceed the sample's at the expansion point."""
        assert self.expansion is not None
        exact, own = self.expansion.sums.standardized(self.scaling), self._rows(self.center, None)
        return replace(exact, value=exact.value - own.value, gradient=exact.gradient - own.gradient)

    @cached_property
    def _proximal_terms(self) -> list[ProximalTerm]:
        center, cuts = self.center, np.cumsum([len(block) for block, _ in self.blocks])[:-1]
        weights = self.loss.irls_weight(self.scaled_residuals(center))
        hessian = Factor.of(self.hessian(self._rows(center, 1.0))[:-1, :-1], 0.0)
        directions = np.vstack([roots := hessian.trace_directions(DIRECTIONS, stream(0, "tether")), 0 * roots[:1]])
        sizes = np.concatenate([np.sum(products**2, axis=1) for products in self.times(directions)])
        leverage = (
            sizes * weights * self.draws.rows.weights / self.scaling.weight * self.draws.finite_population_correction
        )
        stiffness = np.minimum(leverage, 1.0) * weights / (center.scale * self.scaling.scale[-1])
        return list(map(ProximalTerm, np.split(stiffness, cuts), np.split(self._predictions(center), cuts)))

    def _corrected(self, model: QuadraticModel, point: Parameters) -> QuadraticModel:
        if self.expansion is None:
            return model
        shortfall = self._shortfall
        value = model.value + shortfall.value + shortfall.gradient @ (point - self.center)
        gradient = model.gradient + shortfall.gradient
        return replace(model, value=value, gradient=gradient, beyond_fence=shortfall.beyond_fence)

    def estimate(self, point: Parameters) -> QuadraticModel:
        """Of the table's loss, with no proximal term."""
        return self._corrected(self._rows(point, None), point)

    def __call__(self, point: Parameters, damping: float | None) -> QuadraticModel:
        if self.expansion is None or self.ridge is None:
            return self._rows(point, damping)
        model = self._corrected(self._rows(point, damping, self._proximal_terms), point)
        ridge = self.ridge / np.sqrt(self.center.scale)
        moved = ridge.T @ (point - self.center).coefficients
        gradient = model.gradient + Parameters(ridge @ moved, 0.0, 0.0)
        return replace(model, value=model.value + moved @ moved / 2, gradient=gradient, ridge=ridge)

    def _predictions(self, point: Parameters) -> Array:
        parameters, origin = self.scaling.about_origin(point), self.scaling.origin
        return np.concatenate([predictions(parameters, origin, centered) for _, centered in self.blocks])

    def scaled_residuals(self, point: Parameters) -> Array:
        """u = r / s of each row."""
        residuals = self.draws.rows.y - self.scaling.origin[-1] - self._predictions(point)
        return residuals / (point.scale * self.scaling.scale[-1])

    def times(self, directions: Array) -> Iterator[Array]:
        """Pieces of the rows (x, 1, 0), standardized, times the directions."""
        return (products + directions[-2] for _, products in self.scaling.project(self.draws.rows, directions[:-2]))

    def hessian(self, model: QuadraticModel) -> Array:
        """Of (theta, intercept, scale), times the scale."""
        moments, scaling = model.hessian, self.scaling
        assert moments is not None
        about = replace(
            scaling, origin=np.append(scaling.origin[:-1], 0.0), inverse=np.append(scaling.inverse[:-1], 1.0)
        )
        means = (moments.mean - about.origin) * about.inverse * scaling.objective.fit_intercept
        matrix = np.insert(dense_gram_of(about, moments).matrix, -1, means, axis=0)
        return np.insert(matrix, -1, np.insert(means, -1, 1.0), axis=1) * (moments.weight / scaling.weight)


class SampleError:
    """The sandwich H^-1 Var(sum a_n psi_n) H^-1, where psi_n is a row's gradient less that at the expansion point."""

    def __init__(self, sample: SampleLoss, point: Parameters, penalty: Penalty) -> None:
        self.sample, self.point, scaling, theta = sample, point, sample.scaling, point.coefficients
        model = sample(point, LEAST_DAMPING)
        self.matrix = sample.hessian(model) / point.scale
        if model.ridge is not None:
            self.matrix[:-2, :-2] += model.ridge @ model.ridge.T
        self.matrix[np.diag_indices(len(theta))] += penalty.curvature(theta)
        self.free = np.append(penalty.free(theta) & scaling.used, [scaling.objective.fit_intercept, True])
        self.hessian = Factor.of(self.matrix, 0.0, keep=self.free)
        self.roots = self._embed(self.hessian.trace_directions(DIRECTIONS, stream(0, "trace")))

    def _embed(self, matrix: Array) -> Array:
        full = np.zeros((len(self.free), matrix.shape[1]))
        full[self.free] = matrix
        return full

    def excess_loss(self) -> float:
        return 0.5 * float(self._variances(self.roots).sum())

    def variances(self) -> Array:
        """Of each coefficient, then of the intercept. One that is held gets what it would have if it were let free."""
        scaling, width = self.sample.scaling, len(self.point.coefficients)
        targets = np.eye(width + 2, width + 1)
        targets[:width, -1] = -(scaling.origin * scaling.inverse)[:-1]
        held = np.flatnonzero(~self.free[:-2] & scaling.used)
        targets[:, held] = -self.matrix[:, held]
        directions = self._embed(self.hessian.solve(targets[self.free]))
        directions[held, held] = 1.0
        own = np.einsum("ij,ij->j", self.matrix[:, held], directions[:, held])
        directions[:, held] /= np.maximum(own, 1.0 / len(self.sample.draws))
        return self._variances(directions)

    def _variances(self, directions: Array) -> Array:
        sample, loss, draws = self.sample, self.sample.loss, self.sample.draws
        u = sample.scaled_residuals(self.point)
        psi, scale_derivative, inside = loss.psi(u), loss.scale_derivative(u), loss.curvature(u)
        if sample.expansion is not None:
            u = sample.scaled_residuals(sample.center)
            psi, scale_derivative = psi - loss.psi(u), scale_derivative - loss.scale_derivative(u)
        share, count = draws.rows.weights / sample.scaling.weight, directions.shape[1]
        (sums, squares), start = np.zeros((2, count)), 0
        for products in sample.times(np.hstack([directions, self.roots])):
            rows = slice(start, start := start + len(products))
            leverage = (share * inside)[rows] * np.sum(products[:, count:] ** 2, axis=1) / self.point.scale
            pulls = np.outer(scale_derivative[rows], directions[-1]) - psi[rows, None] * products[:, :count]
            pulls *= (share[rows] / (1.0 - np.minimum(leverage, 0.9)))[:, None]
            sums, squares = sums + pulls.sum(axis=0), squares + draws.finite_population_correction[rows] @ pulls**2
        return np.maximum(squares - sums**2 / len(draws), 0.0) if draws.replacement else squares
