"""The elastic-net penalty, true or smoothed by the alpha-absolute function."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from spark_enet.core.data.matrices import Array


def alpha_abs(x: Array, alpha: Array | float) -> Array:
    """The paper's smooth |x|, (log(1 + e^-ax) + log(1 + e^ax)) / a, written so that no exponent is positive."""
    return np.abs(x) + 2.0 * np.log1p(np.exp(-alpha * np.abs(x))) / alpha


def alpha_abs_gradient(x: Array, alpha: Array | float) -> Array:
    return np.tanh(0.5 * alpha * x)


def alpha_abs_hessian(x: Array, alpha: Array | float) -> Array:
    return 2.0 * alpha * expit(alpha * x) * expit(-alpha * x)


@dataclass(frozen=True)
class Penalty:
    """sum l1_j |theta_j| + l2_j theta_j^2 / 2 within the bounds, where |.| is alpha-absolute unless `exact`."""

    l1: Array
    l2: Array
    alpha: Array
    exact: bool
    lower: Array
    upper: Array

    @property
    def has_l1(self) -> bool:
        return bool(self.l1.any())

    @property
    def has_kinks(self) -> bool:
        return (self.exact and self.has_l1) or bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def value(self, theta: Array) -> float:
        size = np.abs(theta) if self.exact else alpha_abs(theta, self.alpha)
        return float(self.l1 @ size + 0.5 * self.l2 @ theta**2)

    def change(self, theta: Array, end: Array) -> float:
        """value(end) - value(theta), with the digits of a short step kept."""
        sizes = np.abs(end) - np.abs(theta) if self.exact else alpha_abs(end, self.alpha) - alpha_abs(theta, self.alpha)
        return float(self.l1 @ sizes + 0.5 * self.l2 @ ((end - theta) * (end + theta)))

    def gradient(self, theta: Array) -> Array:
        """At a kink, the subgradient nearest to zero."""
        slope = np.sign(theta) if self.exact else alpha_abs_gradient(theta, self.alpha)
        return self.l1 * slope + self.l2 * theta

    def curvature(self, theta: Array) -> Array:
        """The diagonal of the Hessian."""
        return self.l2 if self.exact else self.l2 + self.l1 * alpha_abs_hessian(theta, self.alpha)

    def within(self, theta: Array) -> Array:
        return np.clip(theta, self.lower, self.upper)

    def at_bound(self, theta: Array) -> Array:
        return (theta <= self.lower) | (theta >= self.upper)

    def free(self, theta: Array) -> Array:
        """Which coefficients are held neither at zero by a kink, nor at a bound."""
        return ((theta != 0) | (self.l1 == 0) | (not self.exact)) & ~self.at_bound(theta)

    def least_norm_subgradient(self, theta: Array, gradient: Array) -> Array:
        """Of the objective, given the gradient of the loss and the ridge. It is zero at the optimum."""
        middle = gradient + self.gradient(theta) - self.l2 * theta
        radius = self.l1 * (theta == 0) if self.exact else 0.0
        low = np.where(theta <= self.lower, -np.inf, middle - radius)
        high = np.where(theta >= self.upper, np.inf, middle + radius)
        return np.clip(0.0, low, high)

    def orthant(self, theta: Array, slope: Array) -> tuple[Array, Array]:
        """The lower and upper limits within which there is no kink, for a move from theta down the `slope`."""
        has_kink = (self.l1 > 0) & self.exact
        side = np.where(theta != 0, np.sign(theta), -np.sign(slope)) * has_kink
        return self.within(np.where(side > 0, 0.0, -np.inf)), self.within(np.where(side < 0, 0.0, np.inf))

    def prox(self, point: Array, curvature: Array) -> Array:
        """argmin of l1 |theta| + curvature (theta - point)^2 / 2 within the bounds: the soft threshold, clipped."""
        return self.within(point - np.clip(point, -self.l1 / curvature, self.l1 / curvature))

    def conjugate(self, slope: Array) -> float:
        """The most that slope @ theta - penalty can be, for a slope at which that is finite."""
        beyond = slope - np.clip(slope, -self.l1, self.l1)
        far = np.where(beyond > 0, self.upper, np.where(beyond < 0, self.lower, 0.0))
        best = self.within(np.divide(beyond, self.l2, out=far, where=self.l2 > 0))
        return float(slope @ best) - self.value(best)

    def rescaled(self, size: Array) -> "Penalty":
        """The same penalty as a function of size * theta."""
        lower, upper = self.lower * size, self.upper * size
        return Penalty(self.l1 / size, self.l2 / size**2, self.alpha / size, self.exact, lower, upper)

    def only(self, keep: Array) -> "Penalty":
        return Penalty(self.l1[keep], self.l2[keep], self.alpha[keep], self.exact, self.lower[keep], self.upper[keep])


@dataclass(frozen=True, eq=False)
class Constraints:
    """Each feature's factor on its penalty, and the bounds on its coefficient in the data's units."""

    factors: Array
    lower: Array
    upper: Array

    @property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
