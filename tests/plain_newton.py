"""The textbook's Newton method with step halving, on a matrix in memory. It owes nothing to the package."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

POWERS = {"log-gaussian": 0.0, "poisson": 1.0, "tweedie": 1.5, "gamma": 2.0}


def row_terms(family, y, eta):
    """Each row's loss up to a constant, its derivative by eta, its curvature, and its expected curvature."""
    if family == "gaussian":
        return (eta - y) ** 2 / 2, eta - y, np.ones_like(y), np.ones_like(y)
    if family == "binomial":
        variance = expit(eta) * expit(-eta)
        loss = y * np.logaddexp(0, -eta) + (1 - y) * np.logaddexp(0, eta)
        return loss, (1 - y) * expit(eta) - y * expit(-eta), variance, variance
    p = POWERS[family]
    fitted, observed = np.exp((2 - p) * eta), np.where(y > 0, y * np.exp((1 - p) * eta), 0)
    loss = (eta if p == 2 else fitted / (2 - p)) - (y * eta if p == 1 else observed / (1 - p))
    return loss, fitted - observed, (2 - p) * fitted + (p - 1) * observed if p >= 1 else fitted, fitted


@dataclass
class Objective:
    """sum w loss + l1 @ |b|, within the bounds. The last column of x is of ones, and b ends with the intercept."""

    family: str
    x: np.ndarray
    y: np.ndarray
    w: np.ndarray
    offset: np.ndarray
    l1: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def terms(self, b):
        with np.errstate(all="ignore"):
            return row_terms(self.family, self.y, self.x @ b + self.offset)

    def rise(self, start, end):
        """Row by row, which keeps the digits of a small change."""
        with np.errstate(all="ignore"):
            return self.w @ (self.terms(end)[0] - self.terms(start)[0]) + self.l1 @ (np.abs(end) - np.abs(start))

    def newton_step(self, b):
        _, slope, curvature, _ = self.terms(b)
        gradient, hessian = (self.w * slope) @ self.x, (self.x.T * (self.w * curvature)) @ self.x
        size = np.sqrt(hessian.diagonal() + 1e-22 * (self.w @ self.x**2) + 1e-100)
        gradient, hessian = gradient / size, hessian / np.outer(size, size) + 1e-13 * np.eye(len(b))
        if not self.l1.any() and np.isinf([self.lower, self.upper]).all():
            return -np.linalg.solve(hessian, gradient) / size

        # Each coefficient is the difference of two parts that are not negative, and the unknowns are their moves.
        parts, l1 = np.maximum(np.append(b, -b), 0), np.tile(self.l1 / size, 2)

        def model(moves):
            step = np.subtract(*np.split(moves, 2))
            slopes = gradient + hessian @ step
            return step @ (gradient + slopes) / 2 + l1 @ moves, np.append(slopes, -slopes) + l1

        room = np.append(self.upper, -self.lower) - parts
        bounds = np.column_stack([-parts, room]) * np.tile(size, 2)[:, None]
        moves = minimize(model, 0 * parts, jac=True, bounds=bounds, options={"ftol": 0, "gtol": 1e-9}).x
        return np.subtract(*np.split(moves, 2)) / size

    def optimum(self, b):
        for _ in range(300):
            step = self.newton_step(b)
            while not (rise := self.rise(b, b + step)) <= 0:
                step /= 2
            b = np.clip(b + step, self.lower, self.upper)
            if rise > -1e-10 * self.dispersion(b):
                break
        return b

    def dispersion(self, b):
        """1, or the squared Pearson residuals' sum over the number of rows. No more than the deviance's is taken."""
        if self.family in ("binomial", "poisson"):
            return 1.0
        loss, slope, _, expected = self.terms(b)
        with np.errstate(all="ignore"):
            fitted = self.y if self.family == "gaussian" else np.log(np.maximum(self.y, 1e-300))
            deviance = 2 * self.w @ (loss - row_terms(self.family, self.y, fitted)[0])
            return np.fmin(self.w @ (slope**2 / expected), deviance) / len(self.y)

    def standard_errors_off(self, b):
        """The root of twice the objective's excess over the dispersion.

        By Cauchy and Schwarz, no coefficient is off by more of its standard errors than that. Newton's method starts
        from the null model, and from b.
        """
        mean, null = np.average(self.y, weights=self.w), 0 * b
        link = {"gaussian": mean, "binomial": np.log(mean) - np.log1p(-min(mean, 1 - 1e-9))}
        null[-1] = link.get(self.family, np.log(mean)) - np.average(self.offset, weights=self.w)
        optima = [self.optimum(start) for start in (null, b)]
        return np.sqrt(max(2 * self.rise(best, b) / self.dispersion(best) for best in optima).clip(0))
