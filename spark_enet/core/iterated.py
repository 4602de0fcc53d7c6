"""Minimising a loss that is not quadratic, by a series of least-squares problems that the usual solvers take.

The unknowns are one standardized vector v: theta, the intercept's distance from least squares', and the loss's scale.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.blocks import Block
from spark_enet.core.centered import AnyCentered, Centered
from spark_enet.core.folds import FoldSums
from spark_enet.core.huber import Huber
from spark_enet.core.matrices import Array
from spark_enet.core.moments import Moments, combine
from spark_enet.core.objective import Loss, Scaling, Strength, residual_vector
from spark_enet.core.solve import minimize
from spark_enet.core.sparse_loss import exact_loss

LEAST_SCALE = 1e-12  # of the label's: where most rows are fitted exactly, the best scale is zero
WARM, LEAST_CAUTION = 0.02, 1e-5
ROUNDING = 1e-15
SHORTEST = 1e-6


@dataclass(frozen=True)
class Guess:
    """The unknowns in the data's units, which mean the same under any scaling."""

    coefficients: Array
    intercept: float
    scale: float

    @classmethod
    def of(cls, v: Array, scaling: Scaling) -> Guess:
        beta, unit = scaling.coefficients(v[:-2]), scaling.scale[-1]
        return cls(beta, scaling.intercept(beta) + v[-2] * unit, v[-1] * unit)

    def under(self, scaling: Scaling) -> Array:
        shift = self.intercept - scaling.intercept(self.coefficients)
        return np.append(scaling.theta(self.coefficients), np.array([shift, self.scale]) / scaling.scale[-1])

    def residuals(self, centered: AnyCentered) -> Array:
        vector = residual_vector(self.coefficients)
        return centered.project(vector[:, None])[0] + (centered.center @ vector - self.intercept)


@dataclass(frozen=True)
class Totals:
    """Weighted sums over rows, at one guess. `pull` is that on each of x - origin, then on the intercept.

    `curvature` has the moments of x and u under the rows' second derivatives.
    """

    weight: float
    inside: float
    value: float
    stretch: float
    pull: Array
    origin: Array
    curvature: Moments | None = None

    def __add__(self, other: Totals) -> Totals:
        sums = {
            name: getattr(self, name) + getattr(other, name)
            for name in ("weight", "inside", "value", "stretch", "pull")
        }
        return replace(self, curvature=combine([self.curvature, other.curvature]), **sums)

    def local(self, scaling: Scaling) -> Local:
        """Divided by the weight of the scaling's table, for which a sample's rows stand."""
        on_theta = (self.pull[:-1] + (self.origin - scaling.origin)[:-1] * self.pull[-1]) * scaling.inverse[:-1]
        gradient = np.append(-on_theta, [-self.pull[-1] * scaling.objective.fit_intercept, self.stretch])
        value = self.value / scaling.scale[-1]
        return Local(value / scaling.weight, gradient / scaling.weight, self.inside / self.weight, self.curvature)


@dataclass(frozen=True)
class Local:
    """The standardized loss near a point. `ridge` @ ridge' adds to the Hessian of theta."""

    value: float
    gradient: Array
    inside: float
    curvature: Moments | None
    ridge: Array | None = None


@dataclass(frozen=True)
class Measure:
    """What a scan or a sample is asked for: the totals at a guess and, with a `caution`, the curvature too."""

    loss: Huber
    guess: Guess
    origin: Array
    caution: float | None = None

    def sums(self) -> Sums:
        return Sums(self)


class Sums:
    def __init__(self, measure: Measure) -> None:
        self.measure, self.curvature = measure, FoldSums(None, None)
        self.totals: Totals | None = None

    def add(self, block: Block, centered: AnyCentered | None = None, tether: tuple[Array, Array] | None = None) -> None:
        """A `tether` is a stiffness and a residual for each row, and adds stiffness (r - that residual)^2 / 2."""
        loss, guess, origin, w = self.measure.loss, self.measure.guess, self.measure.origin, block.weights
        centered = centered or Centered.of(block, origin)
        u = (residuals := guess.residuals(centered)) / guess.scale
        pull, value, stiffness = loss.pull(u), guess.scale * loss.value(u), np.zeros(1)
        if tether is not None:
            stiffness, slack = tether[0], residuals - tether[1]
            pull, value = pull + stiffness * slack, value + stiffness * slack**2 / 2
        on_x, on_one = centered.combine((w * pull)[None])[:, 0], float(w @ pull)
        on_x += (centered.center - origin) * on_one
        on_x[-1], inside = on_one, loss.is_inside(u)
        totals = Totals(float(w.sum()), float(w @ inside), float(w @ value), float(w @ loss.stretch(u)), on_x, origin)
        self.totals = totals if self.totals is None else self.totals + totals
        if self.measure.caution is not None:
            second = loss.curvature(u, self.measure.caution) + stiffness * guess.scale
            self.curvature.add(Block(block.x, u * inside / np.maximum(second, 1.0), w * second))

    def finish(self) -> Totals | None:
        return self.totals and replace(self.totals, curvature=self.curvature.finish().total())


Landscape = Callable[[Array, float | None], Local]  # from v and a caution


@dataclass(frozen=True)
class Descent:
    """`local` was measured at v, or within `tol` of it."""

    v: Array
    local: Local
    history: list[float]
    converged: bool


def working_scaling(scaling: Scaling, moments: Moments) -> Scaling:
    """For the moments of x and u. Centring them takes the intercept out."""
    origin = moments.mean * scaling.objective.fit_intercept
    return replace(scaling, origin=origin, inverse=np.append(scaling.inverse[:-1], 1.0))


def _newton(here: Local, v: Array, caution: float, scaling: Scaling, strength: Strength) -> Array:
    """The minimum of the quadratic model. The intercept and the scale are eliminated, as they have no penalty."""
    moments, theta = here.curvature, v[:-2]
    assert moments is not None
    working, step = working_scaling(scaling, moments), v[-1] * scaling.weight / moments.weight
    loss: Loss = exact_loss(working, moments) if here.ridge is None else working.loss(moments)
    if here.ridge is not None and here.ridge.size:
        loss.matrix[:-1, :-1] += step * here.ridge @ here.ridge.T
    means = (working.origin - np.append(scaling.origin[:-1], 0.0)) * working.inverse
    gradient = step * (np.append(here.gradient[:-2], here.gradient[-1]) - means * here.gradient[-2])
    across, own = -loss.gradient(0 * theta), 2 * loss.value(0 * theta) + caution
    model = loss.tilted(theta, gradient[:-1] - across * gradient[-1] / own, across / np.sqrt(own))
    found = minimize(model, scaling, replace(strength, reg_param=step * strength.reg_param), theta).theta
    move = np.append(found - theta, -(gradient[-1] + across @ (found - theta)) / own)
    return np.append(found, [v[-2] - step * here.gradient[-2] - means @ move, v[-1] + move[-1]])


def descend(measure: Landscape, scaling: Scaling, strength: Strength, start: Array, caution: float = WARM) -> Descent:
    """Newton's method, more cautious after a step that had to be shortened and less after a good one.

    It stops when a step promises under tol^2 of the objective, and then takes that step unmeasured.
    """
    penalty, objective = scaling.penalty(strength), scaling.objective
    v = np.concatenate([penalty.within(start[:-2]), [start[-2], max(start[-1], LEAST_SCALE)]])
    here = measure(v, caution)
    history = [here.value + penalty.value(v[:-2])]
    for _ in range(objective.max_iter):
        end = _newton(here, v, caution, scaling, strength)
        promised = -(here.gradient @ (end - v) + penalty.value(end[:-2]) - penalty.value(v[:-2]))
        least = max(v[-1] / 10, LEAST_SCALE)
        length = 1.0 if end[-1] >= least else (v[-1] - least) / (v[-1] - end[-1])
        if promised <= max(
            objective.tol**2 * abs(history[-1]), ROUNDING * abs(history[-1]), LEAST_SCALE * (length < 1)
        ):
            end = end if length == 1 and promised > 0 else v
            return Descent(end, replace(here, value=here.value + here.gradient @ (end - v)), history, True)
        asked = max(caution / 5, LEAST_CAUTION)
        while length >= SHORTEST:
            trial = end if length == 1 else v + length * (end - v)
            there = measure(trial, asked)
            gain = history[-1] - there.value - penalty.value(trial[:-2])
            if gain > 0.05 * length * promised:
                break
            length, asked = (
                length * float(np.clip(0.5 / (1 - gain / (length * promised)), 0.05, 0.5)),
                min(max(5 * asked, 3 * caution), 1.0),
            )
        else:
            if caution == 1 or v[-1] <= LEAST_SCALE:
                return Descent(
                    v, here, history, bool(promised <= objective.tol * abs(history[-1]) or v[-1] <= LEAST_SCALE)
                )
            here = measure(v, caution := 1.0)
            continue
        v, here, caution = trial, there, asked
        history.append(history[-1] - gain)
    return Descent(v, here, history, False)


def cold_start(loss: Loss, scaling: Scaling, strength: Strength) -> Array:
    """Least squares, under about the penalty that it would take to act alike."""
    theta = minimize(loss, scaling, strength).theta
    return np.append(theta, [0.0, np.sqrt(max(2 * loss.value(theta), 0.0))])
