"""The sketched least-squares fit, as the sandwich estimator needs it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.joint import without_label
from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.dense import DenseGram
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.problems.least_squares.correction import SecantPairs
from spark_enet.core.problems.least_squares.surrogate import Surrogate
from spark_enet.core.problems.sandwich import Linearization, RowGradients

ROUNDING = 1e-14  # of the standardized loss. Where the correction leaves next to no sampling error, this much remains.


@dataclass(frozen=True)
class Step:
    """How a point was proposed: by minimising `gram`, which is exact along the `secants`, plus a proximal term.

    The sketch's error enters through its product with `vector`. In the first fit that is the residual vector, and the
    proximal term is about the uncorrected fit. In a step that `refines`, it is the move from a measured point.
    """

    gram: DenseGram
    secants: SecantPairs | None
    proximal_directions: Array
    vector: Array
    refines: bool


class SquaresLinearization(Linearization):
    """The unknowns are the coefficients, and a row's gradient is g_n = x_n r_n up to its sign.

    For the corrected fit, x_n and r_n are what remains of them after regression on the secants' columns.
    """

    def __init__(self, surrogate: Surrogate, penalty: Penalty, theta: Array, step: Step) -> None:
        self.surrogate, self.step = surrogate, step
        self.scaling, self.draws = surrogate.scaling, surrogate.statistics.draws
        self.free = penalty.free(theta) & self.scaling.used
        self.penalty_curvature = penalty.curvature(theta)
        self.intercept = self.scaling.feature_origin
        self.gradient_rounding = step.gram.gradient_noise(theta)
        self.solver_decrement = 0.0 if step.refines else ROUNDING
        proximal = step.proximal_directions
        minimised = step.gram.around(theta, 0.0, np.zeros_like(theta), proximal) if proximal.size else step.gram
        self.hessian = minimised.hessian
        self.factor = minimised.factor(self.penalty_curvature, keep=self.free)
        self._remainder = step.vector if step.secants is None else step.secants.project(step.vector)
        # The proximal term passes on a share of the uncorrected fit's error, whose Hessian is another.
        self._passed_on = np.zeros((len(theta), 0))
        if proximal.size and not step.refines:
            uncorrected = surrogate.uncorrected.factor(self.penalty_curvature, keep=self.free)
            self._passed_on = self.embedded(uncorrected.solve(proximal[self.free]))

    @property
    def _known_columns(self) -> Array:
        if self.step.refines and self.step.secants is not None:
            return self.step.secants.vectors
        return np.zeros((len(self.step.vector), 0))

    def known_errors(self) -> Array:
        """Along the secants the table's product with the remainder is zero, so the sketch's is all error."""
        return self._known_columns.T @ (self.surrogate.uncorrected.matrix @ self._remainder)

    def excess_directions(self, roots: Array) -> Array:
        """The table's objective has no proximal term."""
        if not self.step.proximal_directions.size:
            return roots
        gram = self.step.gram
        roots = self.roots(gram.factor(self.penalty_curvature, keep=self.free))
        products = gram.hessian @ roots + self.penalty_curvature[:, None] * roots
        return self.embedded(self.factor.solve(products[self.free]))

    def row_gradients(self, directions: Array, roots: Array) -> Iterator[RowGradients]:
        """g_n'u = r_n x_n'u, and tr(H^-1 H_n) = |x_n' roots|^2. One product with the rows gives all that they need."""
        step, columns = self.step, without_label(directions)
        if step.secants is not None:
            columns = np.hstack([step.secants.project(columns), self._known_columns])
        shares_passed_on = step.proximal_directions.T @ directions
        residuals = np.column_stack([self._remainder, step.vector])
        groups = [columns, without_label(roots), without_label(self._passed_on), residuals]
        cuts = np.cumsum([group.shape[1] for group in groups[:-1]])
        for _, products in self.scaling.joint.project(self.draws.rows, np.hstack(groups)):
            along, whitened, passed_on, residual = np.hsplit(products, cuts)
            along *= residual[:, :1]
            if passed_on.size:
                along += (passed_on * residual[:, 1:]) @ shares_passed_on
            yield RowGradients(along, np.sum(whitened**2, axis=1))
