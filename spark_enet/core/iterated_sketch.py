"""A sample's stand-in for a table's Huber loss, and how far its minimum may be from the table's.

The correction adds the linear term that makes the gradient at an anchor, which a scan has measured, the exact one. The
loss grows only linearly, so that term could outrun it along a direction in which few rows were drawn. Each row is
therefore tethered to its place at the anchor, the more tightly the more of a direction rests on it by chance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spark_enet.core.centered import Centered
from spark_enet.core.iterated import LEAST_CAUTION, Guess, Local, Measure, Totals
from spark_enet.core.linalg import Factor
from spark_enet.core.matrices import Array
from spark_enet.core.moments import Moments
from spark_enet.core.objective import Scaling
from spark_enet.core.penalty import Penalty
from spark_enet.core.sampling import Draws, stream
from spark_enet.core.surrogate import Surrogate, missed_columns

DIRECTIONS = 64


@dataclass(frozen=True)
class Anchor:
    guess: Guess
    totals: Totals


def ridge_of(surrogate: Surrogate, table: Moments) -> Array:
    """For what no drawn row can be tethered in: least squares' guard, and the columns that the sample has missed."""
    missed = missed_columns(surrogate.plain, surrogate.scaling, table, surrogate.mended_below)
    missed = missed[missed < table.width]
    columns = np.zeros((table.width, len(missed)))
    columns[missed, np.arange(len(missed))] = np.sqrt(surrogate.scaling.diagonal(table)[missed])
    return np.hstack([surrogate.guard, columns])


class SampleLoss:
    """A `Landscape` of drawn rows. Without an anchor it is their weighted loss, and the table's if they are all."""

    def __init__(
        self, draws: Draws, scaling: Scaling, anchor: Anchor | None = None, ridge: Array | None = None
    ) -> None:
        assert scaling.objective.huber is not None
        self.loss, self.draws, self.scaling, self.anchor, self.ridge = (
            scaling.objective.huber,
            draws,
            scaling,
            anchor,
            ridge,
        )
        self.blocks = [(block, Centered.of(block, scaling.origin)) for block in draws.rows.split()]

    def _rows(self, guess: Guess, caution: float | None, tethers: list[tuple[Array, Array]] | None = None) -> Local:
        sums = Measure(self.loss, guess, self.scaling.origin, caution).sums()
        for at, (block, centered) in enumerate(self.blocks):
            sums.add(block, centered, tethers[at] if tethers else None)
        totals = sums.finish()
        assert totals is not None
        return totals.local(self.scaling)

    @cached_property
    def _correction(self) -> tuple[Array, float, Array]:
        """The anchor, and by how much the table's value and gradient there exceed the sample's."""
        assert self.anchor is not None
        exact, own = self.anchor.totals.local(self.scaling), self._rows(self.anchor.guess, None)
        return self.anchor.guess.under(self.scaling), exact.value - own.value, exact.gradient - own.gradient

    @cached_property
    def _tethers(self) -> list[tuple[Array, Array]]:
        assert self.anchor is not None
        guess, cuts = self.anchor.guess, np.cumsum([len(block) for block, _ in self.blocks])[:-1]
        residuals = self.residuals(guess)
        second = self.loss.curvature(residuals / guess.scale, 1.0)
        hessian = Factor.of(self.hessian(self._rows(guess, 1.0))[:-1, :-1], 0.0)
        directions = np.vstack([roots := hessian.trace_directions(DIRECTIONS, stream(0, "tether")), 0 * roots[:1]])
        sizes = np.concatenate([np.sum(products**2, axis=1) for products in self.times(directions)])
        leverage = sizes * second * self.draws.rows.weights / self.scaling.weight * self.draws.variance_share
        stiffness = np.minimum(leverage, 1.0) * second / guess.scale
        return list(zip(np.split(stiffness, cuts), np.split(residuals, cuts), strict=True))

    def value(self, guess: Guess) -> float:
        """The estimate of the table's loss, with no tether."""
        value = self._rows(guess, None).value
        if self.anchor is None:
            return value
        anchor, more, slope = self._correction
        return value + more + float(slope @ (guess.under(self.scaling) - anchor))

    def __call__(self, v: Array, caution: float | None) -> Local:
        guess = Guess.of(v, self.scaling)
        if self.anchor is None or self.ridge is None:
            return self._rows(guess, caution)
        here, (anchor, more, slope) = self._rows(guess, caution, self._tethers), self._correction
        ridge = self.ridge / np.sqrt(anchor[-1])
        slack = ridge.T @ (v - anchor)[:-2]
        value, gradient = here.value + more + slope @ (v - anchor) + slack @ slack / 2, here.gradient + slope
        return replace(here, value=value, gradient=gradient + np.append(ridge @ slack, [0.0, 0.0]), ridge=ridge)

    def residuals(self, guess: Guess) -> Array:
        return np.concatenate([guess.residuals(centered) for _, centered in self.blocks])

    def times(self, directions: Array) -> Iterator[Array]:
        """Pieces of the rows (x, 1, 0), standardized, times the directions."""
        return (products + directions[-2] for _, products in self.scaling.project(self.draws.rows, directions[:-2]))

    def hessian(self, local: Local) -> Array:
        """Of v, times the scale."""
        moments, scaling = local.curvature, self.scaling
        assert moments is not None
        about = replace(
            scaling, origin=np.append(scaling.origin[:-1], 0.0), inverse=np.append(scaling.inverse[:-1], 1.0)
        )
        means = (moments.mean - about.origin) * about.inverse * scaling.objective.fit_intercept
        matrix = np.insert(about.loss(moments).matrix, -1, means, axis=0)
        return np.insert(matrix, -1, np.insert(means, -1, 1.0), axis=1) * (moments.weight / scaling.weight)


class SampleError:
    """The sandwich H^-1 Var(sum a_n psi_n) H^-1, where psi_n is a row's gradient less that at the anchor."""

    def __init__(self, sample: SampleLoss, v: Array, penalty: Penalty) -> None:
        self.sample, self.v, scaling = sample, v, sample.scaling
        local = sample(v, LEAST_CAUTION)
        self.matrix = sample.hessian(local) / v[-1]
        if local.ridge is not None:
            self.matrix[:-2, :-2] += local.ridge @ local.ridge.T
        self.matrix[np.diag_indices(len(v) - 2)] += penalty.curvature(v[:-2])
        self.free = np.append(penalty.free(v[:-2]) & scaling.used, [scaling.objective.fit_intercept, True])
        self.hessian = Factor.of(self.matrix, 0.0, keep=self.free)
        self.roots = self._embed(self.hessian.trace_directions(DIRECTIONS, stream(0, "trace")))

    def _embed(self, matrix: Array) -> Array:
        full = np.zeros((len(self.v), matrix.shape[1]))
        full[self.free] = matrix
        return full

    def excess_loss(self) -> float:
        return 0.5 * float(self._variances(self.roots).sum())

    def variances(self) -> Array:
        """Of each coefficient, then of the intercept. One that is held gets what it would have if it were let free."""
        scaling, width = self.sample.scaling, len(self.v) - 2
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
        u = sample.residuals(guess := Guess.of(self.v, sample.scaling)) / guess.scale
        pull, stretch, inside = loss.pull(u), loss.stretch(u), loss.is_inside(u)
        if sample.anchor is not None:
            u = sample.residuals(sample.anchor.guess) / sample.anchor.guess.scale
            pull, stretch = pull - loss.pull(u), stretch - loss.stretch(u)
        share, count = draws.rows.weights / sample.scaling.weight, directions.shape[1]
        (sums, squares), start = np.zeros((2, count)), 0
        for products in sample.times(np.hstack([directions, self.roots])):
            rows = slice(start, start := start + len(products))
            leverage = (share * inside)[rows] * np.sum(products[:, count:] ** 2, axis=1) / self.v[-1]
            pulls = np.outer(stretch[rows], directions[-1]) - pull[rows, None] * products[:, :count]
            pulls *= (share[rows] / (1.0 - np.minimum(leverage, 0.9)))[:, None]
            sums, squares = sums + pulls.sum(axis=0), squares + draws.variance_share[rows] @ pulls**2
        return np.maximum(squares - sums**2 / len(draws), 0.0) if draws.replacement else squares
