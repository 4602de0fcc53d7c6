"""Separation: some rows can be fitted ever better, at no cost to the others, so the best coefficients are infinite."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.model.scaling import Scaling

FLAT = 1e-2  # a direction's curvature, beside the null model's
NO_COST = 1e4  # times tol^2: what it costs, to second order, to take a separating direction out of a converged fit
FAR = 5.0  # the least that such a direction moves some row's linear predictor
NAMED = 0.2  # a feature is named if it has this share of the largest part in those directions
MOST_DENSE = 2000  # features; with more, only single ones are looked at


def separating_features(theta: Array, hessian: Moments, table: Moments, scaling: Scaling) -> Array:
    """Their positions, the most to blame first. The standardized fit theta has converged, and has that `hessian`.

    A solver runs far along a separating direction, until the loss has no curvature left there. So those are the
    eigenvectors of the Hessian along which theta is long, and yet counts for nothing.
    """
    inverse, curvature = scaling.inverse, hessian.weight / scaling.weight / scaling.curvature_unit
    no_cost = NO_COST * max(scaling.objective.tol, 1e-6) ** 2
    drift = (hessian.feature_mean - scaling.origin) * inverse * (not scaling.objective.fit_intercept)
    if len(theta) > MOST_DENSE:
        values = curvature * (hessian.feature_variance * inverse**2 + drift**2)
        part = theta * ((values < FLAT) & (values * theta**2 < no_cost))
        mean_square = float(part @ part)
    else:
        matrix = curvature * (scaling.covariance(hessian) + np.outer(drift, drift))
        values, vectors = linalg.eigh(matrix, subset_by_value=(-np.inf, FLAT))
        lengths = theta @ vectors
        part = vectors @ (lengths * (values * lengths**2 < no_cost))
        mean = (table.feature_mean - scaling.origin) * inverse
        mean_square = float(part @ scaling.covariance(table) @ part + (mean @ part) ** 2)
    if table.rows * mean_square < FAR**2:
        return np.zeros(0, dtype=int)
    effects = np.abs(part) * np.where(_is_indicator(table), inverse, 1.0)  # a level's is its whole effect, however rare
    order = np.argsort(-effects)
    return order[effects[order] >= NAMED * effects.max()]


def _is_indicator(table: Moments) -> Array:
    """A column of zeros and ones with the mean m has the variance m (1 - m)."""
    return np.isclose(table.feature_variance, table.feature_mean * (1.0 - table.feature_mean), rtol=1e-6, atol=0.0)
