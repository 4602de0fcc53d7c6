"""The textbook's Newton method with step halving, on a matrix in memory. It owes nothing to the package."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

POWERS = {"log-gaussian": 0.0, "poisson": 1.0, "tweedie": 1.5, "gamma": 2.0}
EPSILON = 1.35


def row_terms(family, y, eta, scale=1.0):
    """Each row's loss up to a constant, its derivative by eta, its curvature, and its expected curvature."""
    if family in ("gaussian", "huber"):
        limit = EPSILON if family == "huber" else np.inf
        slope = np.clip((eta - y) / scale, -limit, limit)
        curvature = (np.abs(slope) < limit) / scale
        return slope * (eta - y) - scale * slope**2 / 2, slope, curvature, np.full(len(y), curvature.mean())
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
    """sum w loss + l1 @ |b| + l2 @ b^2 / 2, within the bounds. Any intercept is the coefficient of a column of ones.

    The Huber loss is taken at a fixed `scale`.
    """

    family: str
    x: np.ndarray
    y: np.ndarray
    w: np.ndarray
    offset: np.ndarray
    l1: np.ndarray
    l2: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: float = 1.0

    def terms(self, b):
        return row_terms(self.family, self.y, self.x @ b + self.offset, self.scale)

    def rise(self, start, end):
        """Row by row, which keeps the digits of a small change."""
        of_penalty = self.l1 @ (np.abs(end) - np.abs(start)) + self.l2 @ (end**2 - start**2) / 2
        return self.w @ (self.terms(end)[0] - self.terms(start)[0]) + of_penalty

    def newton_step(self, b):
        _, slope, curvature, _ = self.terms(b)
        gradient = (self.w * slope) @ self.x + self.l2 * b
        hessian = (self.x.T * (self.w * curvature)) @ self.x + np.diag(self.l2)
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
        moves = minimize(model, 0 * parts, jac=True, bounds=bounds, options={"ftol": 0, "maxiter": 200}).x
        return np.subtract(*np.split(moves, 2)) / size

    def optimum(self, b):
        for _ in range(100):
            step = np.nan_to_num(self.newton_step(b), posinf=0, neginf=0)
            while not (rise := self.rise(b, b + step)) <= 0 and step.any():
                step /= 2
            b = np.clip(b + step, self.lower, self.upper)
            if not rise < -1e-9 * self.dispersion(b):
                break
        return b

    def dispersion(self, b):
        """1, or the mean of the squared Pearson residuals; but no more than the mean deviance.

        Where Huber's scale has fallen to zero there are no standard errors, and a thousandth of the deviance stands in.
        """
        if self.family in ("binomial", "poisson"):
            return 1.0
        loss, slope, _, expected = self.terms(b)
        perfect = np.log(np.maximum(self.y, 1e-300)) if self.family in POWERS else self.y
        deviance = 2 * self.w @ (loss - row_terms(self.family, self.y, perfect, self.scale)[0])
        return np.fmin(np.maximum(self.w @ (slope**2 / expected), 1e-3 * deviance), deviance) / len(self.y)

    def standard_errors_off(self, b):
        """The root of twice the objective's excess over the dispersion.

        By Cauchy and Schwarz, no coefficient is off by more of its standard errors than that. Newton's method starts
        from b; and from zero, where the loss is convex and so has no other minimum.
        """
        with np.errstate(all="ignore"):
            optima = [self.optimum(start) for start in ([b] if self.family == "log-gaussian" else [b, 0 * b])]
            return np.sqrt(np.nanmax([0, *(2 * self.rise(best, b) / self.dispersion(best) for best in optima)]))
