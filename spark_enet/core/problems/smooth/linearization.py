"""A sample's fit under a smooth loss, as the sandwich estimator needs it."""

from collections.abc import Iterator

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.linalg import Factor
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.problems.sandwich import Linearization, RowGradients
from spark_enet.core.problems.smooth.sample_loss import SampleLoss
from spark_enet.core.solvers.proximal_newton import LEAST_DAMPING


class SmoothLinearization(Linearization):
    """The p + 2 unknowns are the coefficients, the intercept and the scale s. With u = r / s, a row has

    the gradient  g_n = (-psi(u) x, -psi(u), rho(u) - u psi(u))
    the Hessian   H_n = rho''(u) v v' / s, for v = (x, 1, u)

    Under the correction, g_n is that less its value at the expansion point, and H includes the proximal terms.
    """

    def __init__(self, sample: SampleLoss, penalty: Penalty, point: Parameters) -> None:
        self.sample, self.point = sample, point
        self.scaling, self.draws = sample.scaling, sample.draws
        theta, objective = point.coefficients, self.scaling.objective
        model = sample(point, LEAST_DAMPING)
        self.hessian = sample.hessian(model) / point.scale
        if model.ridge is not None:
            self.hessian[:-2, :-2] += model.ridge @ model.ridge.T
        self.penalty_curvature = np.append(penalty.curvature(theta), [0.0, 0.0])
        others_are_free = [objective.fit_intercept, objective.row_loss.has_scale]
        self.free = np.append(penalty.free(theta) & self.scaling.used, others_are_free)
        self.factor = Factor.of(self.hessian, self.penalty_curvature, keep=self.free)
        self.intercept = np.append(-self.scaling.feature_origin, [1.0, 0.0])

    def row_gradients(self, directions: Array, roots: Array) -> Iterator[RowGradients]:
        """A row's leverage leaves out its part in the scale, which all the inliers share."""
        sample, count = self.sample, directions.shape[1]
        psi, on_scale = sample.row_derivatives(self.point)
        curvature = sample.loss.curvature(sample.scaled_residuals(self.point)) / self.point.scale
        start = 0
        for products in sample.times(np.hstack([directions, roots])[:-1]):
            rows = slice(start, start + len(products))
            along = np.outer(on_scale[rows], directions[-1]) - psi[rows, None] * products[:, :count]
            yield RowGradients(along, curvature[rows] * np.sum(products[:, count:] ** 2, axis=1))
            start = rows.stop
