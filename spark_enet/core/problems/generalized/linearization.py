"""A matched sketch's fit, as the sandwich estimator needs it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.linalg import Factor
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.generalized.matched_loss import MatchedLoss
from spark_enet.core.problems.sandwich import RowGradients
from spark_enet.core.problems.smooth.fit import SmoothLinearization
from spark_enet.core.solvers.proximal_newton import Trial


class MatchedLinearization(SmoothLinearization):
    """A drawn row adds its remainder r to the gradient. It also changes the matching, which takes much of that back.

    Let d be the step from the expansion point, and K = H(b0)^-1 H(b0 + d) - I for the moved rows. Along a direction
    u, a row's part is

        r a - l'' (a mean(b) + (a - mean(a)) (b - mean(b)) / 2 + (c + mean(c)) (m - mean(m)) / 2)

    where a, b, c and m are the products of its (x, 1) with u, Kd / 2, Ku and d. The means are under the curvatures l''.
    """

    sample: MatchedLoss

    def row_gradients(self, directions: Array, roots: Array) -> Iterator[RowGradients]:
        sample, point, count = self.sample, self.point, directions.shape[1]
        before, after = (self._hessian_at(Trial(each, damping=0.0)) for each in (sample.center, point))
        change = Factor.of(before, 0.0).solve(after - before)
        step = np.append((point - sample.center).coefficients, (point - sample.center).intercept)
        vectors = np.column_stack([directions[:-1], change @ directions[:-1], change @ step / 2, step])
        cuts = [count, 2 * count, 2 * count + 1, 2 * count + 2]
        mean_a, mean_c, mean_b, mean_m, _ = np.split(before[-1] @ vectors / before[-1, -1], cuts)
        terms, start = sample.row_terms(point), 0
        remainders, curvatures = sample.remainders(point, terms)[:, None], sample.center_terms.curvature[:, None]
        for products in sample.times(np.hstack([vectors, roots[:-1]])):
            rows = slice(start, start + len(products))
            a, c, b, m, whitened = np.hsplit(products, cuts)
            taken_back = a * mean_b + (a - mean_a) * ((b - mean_b) / 2) + (c + mean_c) * ((m - mean_m) / 2)
            along = remainders[rows] * a - curvatures[rows] * taken_back
            yield RowGradients(along, terms.curvature[rows] * np.sum(whitened**2, axis=1))
            start = rows.stop

    def _hessian_at(self, trial: Trial) -> Array:
        moments = self.sample.moved_sums(trial).hessian
        assert moments is not None
        return _with_ones(moments, self.scaling)


def _with_ones(moments: Moments, scaling: Scaling) -> Array:
    """The weighted sum of (x, 1) (x, 1)' over the standardized rows."""
    mean = np.append((moments.feature_mean - scaling.origin) * scaling.inverse, 1.0)
    return moments.weight * (np.pad(scaling.covariance(moments), (0, 1)) + np.outer(mean, mean))
