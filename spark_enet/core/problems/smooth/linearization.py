"""A sample's fit under a smooth loss, as the sandwich estimator needs it."""

from collections.abc import Iterator

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.linalg import Factor
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.problems.sandwich import Linearization, RowGradients
from spark_enet.core.problems.smooth.sample_loss import SampleLoss
from spark_enet.core.solvers.proximal_newton import LEAST_DAMPING, Trial


class SmoothLinearization(Linearization):
    """The p + 2 unknowns are the coefficients, the intercept and the scale, which is free only if the family has one.

    With l' and l'' the derivatives of a row's loss by its linear predictor, the row has

    the gradient  g_n = (l' x, l', the derivative by the scale)
    the Hessian   H_n = l'' v v', for v = (x, 1, coupling / l'')

    Under the correction, g_n is that less its value at the expansion point, and H includes the proximal terms.
    """

    def __init__(self, sample: SampleLoss, penalty: Penalty, point: Parameters) -> None:
        self.sample, self.point = sample, point
        self.scaling, self.draws = sample.scaling, sample.draws
        theta, objective = point.coefficients, self.scaling.objective
        model = sample(Trial(point, LEAST_DAMPING))
        self.hessian = sample.hessian(model)
        if model.ridge is not None:
            self.hessian[:-2, :-2] += model.ridge @ model.ridge.T
        self.penalty_curvature = np.append(penalty.curvature(theta), [0.0, 0.0])
        others_are_free = [objective.fit_intercept, objective.family.has_scale]
        self.free = np.append(penalty.free(theta) & self.scaling.used, others_are_free)
        self.factor = Factor.of(self.hessian, self.penalty_curvature, keep=self.free)
        self.intercept = np.append(-self.scaling.feature_origin, [1.0, 0.0])

    def row_gradients(self, directions: Array, roots: Array) -> Iterator[RowGradients]:
        """A row's leverage leaves out its part in the scale, which all the rows share."""
        sample, count = self.sample, directions.shape[1]
        on_predictor, on_scale = sample.sampled_gradients(self.point)
        curvature = sample.row_terms(self.point).curvature
        start = 0
        for products in sample.times(np.hstack([directions, roots])[:-1]):
            rows = slice(start, start + len(products))
            along = np.outer(on_scale[rows], directions[-1]) + on_predictor[rows, None] * products[:, :count]
            yield RowGradients(along, curvature[rows] * np.sum(products[:, count:] ** 2, axis=1))
            start = rows.stop
