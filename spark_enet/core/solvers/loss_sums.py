"""Sums over rows that give a smooth loss's value, gradient and Hessian at one point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import AnyCentered, Centered
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments, combine
from spark_enet.core.gram.by_fold import FoldAccumulator
from spark_enet.core.model.losses import Loss
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import Scaling

LARGEST_U = 1e140  # a residual over the scale; its square is still finite
LEAST_CURVATURE = 1e-9  # of a row, so that the Hessian is singular only where the features are collinear


@dataclass(frozen=True)
class QuadraticModel:
    """The standardized loss near a point: its value, its gradient and, if it was asked for, its Hessian.

    `hessian` holds the moments of (x, u) under the rows' curvatures, and `ridge` @ ridge' adds to the coefficients'
    part of it. `value` leaves out the constant `beyond_fence`. `inliers` is the mean of rho'', and
    `psi_square` that of psi^2.
    """

    value: float
    beyond_fence: float
    gradient: Parameters
    inliers: float
    psi_square: float
    hessian: Moments | None
    ridge: Array | None = None


@dataclass(frozen=True)
class LossSums:
    """Weighted sums over rows, in the data's units.

    `psi` has the sums of psi (x - origin) and then that of psi itself. The loss is `value` + `beyond_fence`.
    """

    weight: float
    inliers: float
    value: float
    scale_derivative: float
    psi: Array
    origin: Array
    beyond_fence: float = 0.0
    psi_square: float = 0.0
    hessian: Moments | None = None

    def __add__(self, other: LossSums) -> LossSums:
        names = ("weight", "inliers", "value", "scale_derivative", "psi", "beyond_fence", "psi_square")
        sums = {name: getattr(self, name) + getattr(other, name) for name in names}
        return replace(self, hessian=combine([self.hessian, other.hessian]), **sums)

    def standardized(self, scaling: Scaling) -> QuadraticModel:
        """Means over the scaling's table. A sample's weights add up to about that table's."""
        on_ones = self.psi[-1]
        on_features = (self.psi[:-1] + (self.origin - scaling.origin)[:-1] * on_ones) * scaling.inverse[:-1]
        on_intercept = on_ones if scaling.objective.fit_intercept else 0.0
        on_scale = self.scale_derivative if scaling.objective.row_loss.has_scale else 0.0
        gradient = Parameters(-on_features, -on_intercept, on_scale) * (1.0 / scaling.weight)
        unit = scaling.label_unit * scaling.weight
        inliers = self.inliers / self.weight
        psi_square = self.psi_square / scaling.weight
        return QuadraticModel(self.value / unit, self.beyond_fence / unit, gradient, inliers, psi_square, self.hessian)


@dataclass(frozen=True)
class ExpansionPoint:
    """Parameters in the data's units, with the table's exact sums there. `Measure` explains the fence."""

    parameters: Parameters
    sums: LossSums
    fence: tuple[float, float]


@dataclass(frozen=True)
class ProximalTerm:
    """Adds stiffness (f - prediction)^2 / 2 to the loss of each row, where f is what the parameters predict for it."""

    stiffness: Array
    predictions: Array


@dataclass(frozen=True)
class RowTerms:
    """What each of n rows adds to the sums of the same names. `u` is its residual over the scale."""

    u: Array
    value: Array
    beyond_fence: Array
    psi: Array
    scale_derivative: Array


@dataclass(frozen=True)
class Measure:
    """A request for a loss's sums at `parameters`, which are in the data's units, for the rows (x, y) - origin.

    A label beyond the `fence` adds a constant to the loss, which is summed apart so that it swamps no other row's
    digits. With a `damping` the Hessian is summed too. A row then has rho'' + damping (psi / u - rho'') for its
    curvature, so 0 gives Newton's method and 1 gives iteratively reweighted least squares.
    """

    loss: Loss
    parameters: Parameters
    origin: Array
    fence: tuple[float, float]
    damping: float | None = None

    @property
    def in_data_units(self) -> Parameters:
        """The same model for the rows as they are."""
        return self.parameters.about(-self.origin)

    def row_terms(self, block: Block, centered: AnyCentered) -> RowTerms:
        """The loss of a row is s rho(u) = psi r + s (rho - u psi)."""
        loss, scale = self.loss, self.parameters.scale
        prediction = predictions(self.parameters, self.origin, centered)
        u = np.clip((block.y - self.origin[-1] - prediction) / scale, -LARGEST_U, LARGEST_U)
        psi, scale_derivative = loss.psi(u), loss.scale_derivative(u)
        fenced = np.clip(block.y, *self.fence)
        beyond = block.y - fenced
        farthest_psi = loss.psi(np.sign(beyond) * LARGEST_U)
        value = psi * (fenced - self.origin[-1] - prediction) + (psi - farthest_psi) * beyond + scale * scale_derivative
        return RowTerms(u, value, farthest_psi * beyond, psi, scale_derivative)

    def sums(self, terms: RowTerms, centered: AnyCentered, weightings: Sequence[Array]) -> list[LossSums]:
        """The sums under each of several weightings of the same rows."""
        w = np.array(weightings)
        weighted_psi = w * terms.psi
        on_ones = weighted_psi.sum(axis=1)
        psi = centered.combine(weighted_psi).T + np.outer(on_ones, centered.center - self.origin)
        psi[:, -1] = on_ones
        inliers = w @ self.loss.curvature(terms.u)
        plain = zip(w.sum(axis=1), inliers, w @ terms.value, w @ terms.scale_derivative, psi, strict=True)
        others = zip(w @ terms.beyond_fence, w @ self.loss.psi(terms.u) ** 2, strict=True)
        return [LossSums(*each, self.origin, *more) for each, more in zip(plain, others, strict=True)]


def predictions(parameters: Parameters, origin: Array, centered: AnyCentered) -> Array:
    """intercept + (x - origin) @ coefficients for each row."""
    vector = np.append(parameters.coefficients, 0.0)
    return centered.project(vector[:, None])[0] + ((centered.center - origin) @ vector + parameters.intercept)


class LossAccumulator:
    """Adds blocks up into LossSums."""

    def __init__(self, measure: Measure) -> None:
        self.measure, self.hessian = measure, FoldAccumulator(None, None)
        self.sums: LossSums | None = None

    def add(self, block: Block, centered: AnyCentered | None = None, proximal: ProximalTerm | None = None) -> None:
        """With damping d, a row's curvature is (1 - d) rho'' + d psi(u) / u: between Newton's and that of IRLS."""
        measure, scale = self.measure, self.measure.parameters.scale
        centered = centered or Centered.of(block, measure.origin)
        terms = measure.row_terms(block, centered)
        if proximal is not None:
            moved = predictions(measure.parameters, measure.origin, centered) - proximal.predictions
            pressure = proximal.stiffness * moved
            terms = replace(terms, psi=terms.psi - pressure, value=terms.value + pressure * moved / 2)
        self.sums = combine([self.sums, *measure.sums(terms, centered, [block.weights])])
        if measure.damping is not None:
            newtons = measure.loss.curvature(terms.u)
            damped = newtons + measure.damping * (measure.loss.irls_weight(terms.u) - newtons)
            curvature = np.maximum(damped, LEAST_CURVATURE) + (0.0 if proximal is None else proximal.stiffness * scale)
            # Only the loss's own curvature couples the coefficients to the scale.
            coupling = terms.u * newtons / curvature if measure.loss.has_scale else np.zeros(len(block))
            self.hessian.add(Block(block.x, coupling, block.weights * curvature))

    def finish(self) -> LossSums | None:
        return self.sums and replace(self.sums, hessian=self.hessian.finish().total())
