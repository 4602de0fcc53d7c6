"""How far a sketch's fit may be from the full table's, for any loss: the sandwich estimator.

The fit sets a weighted sum of the drawn rows' gradients g_n to zero. To first order its error is H^-1 times that sum's
error, where H is the objective's Hessian. So its covariance is

    V = H^-1 (sum_n c_n a_n^2 g_n g_n' / (1 - h_n)^2) H^-1

where a_n is the row's Horvitz-Thompson weight over the table's total weight, c_n its finite-population correction, and
h_n its leverage. For a corrected fit, g_n leaves out what a scan has measured exactly: each `Linearization` says how.
After a smooth loss has been refined, `SmoothFit.inflation` multiplies V.

As published, this estimates the V of the paper's equation (17). All is in standardized units.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chndtrix, ndtri

from spark_enet.core.data.matrices import Array
from spark_enet.core.linalg import Factor
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.streams import stream

TRACE_RANK = 64  # random directions behind the excess and the leverages; with fewer free unknowns, those are exact
MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class RowGradients:
    """For n drawn rows: the n by k products g_n'u with k directions u; and tr(H^-1 H_n), for a row's Hessian H_n."""

    along: Array
    relative_curvature: Array


class Linearization(ABC):
    """A sketch's objective near its minimum, in d unknowns of which the p coefficients come first.

    H is the d by d `hessian` plus the diagonal `penalty_curvature`. `factor` is of H, on the unknowns that are `free`.
    The model's intercept is `intercept` @ the unknowns, up to a constant and its sign.
    """

    scaling: Scaling
    draws: Draws
    hessian: Array
    penalty_curvature: Array
    free: Array
    factor: Factor
    intercept: Array
    gradient_rounding = 0.0
    solver_decrement = 0.0  # the g'H^-1 g at which the solver may stop, which adds that times H^-1 to V

    @abstractmethod
    def row_gradients(self, directions: Array, roots: Array) -> Iterator[RowGradients]:
        """For one piece of the draws after another. `directions` is d by k, and `roots` @ roots' is H^-1.

        The `known_errors` get a column each, after those of the directions.
        """

    def known_errors(self) -> Array:
        """The errors of other sums over the draws, where a scan has shown them."""
        return np.zeros(0)

    def excess_directions(self, roots: Array) -> Array:
        """Directions u with sum u u' = H^-1 H0 H^-1, where H0 is the Hessian of the table's objective."""
        return roots

    def embedded(self, matrix: Array) -> Array:
        """From a row for each free unknown, to one for each of all d."""
        full = np.zeros((len(self.free), matrix.shape[1]))
        full[self.free] = matrix
        return full

    def roots(self, factor: Factor) -> Array:
        """d by k directions u whose sum of u u' is the factored matrix's inverse, or estimates it."""
        return self.embedded(factor.trace_directions(TRACE_RANK, stream(0, "trace")))


class Sandwich:
    """V, as at the top of this module. It is never formed: all that is needed of it is variances along directions."""

    def __init__(self, linearization: Linearization) -> None:
        self.linearization = linearization
        self._roots = linearization.roots(linearization.factor)

    def excess(self) -> float:
        """The expected objective less its optimum, tr(H0 V) / 2."""
        return 0.5 * float(self._variances_along(self.linearization.excess_directions(self._roots)).sum())

    def variances(self) -> Array:
        """Of the p coefficients, then of the intercept. That of t'unknowns is t'Vt, for which u = H^-1 t is needed.

        A coefficient that is held at zero or at a bound gets the variance that it would have if it were let free.
        With F the free unknowns, its u is (e_j - H_FF^-1 H_Fj) / S, where S is the Schur complement of H_FF.
        """
        local, used = self.linearization, self.linearization.scaling.used
        targets = np.column_stack([np.eye(len(local.free), len(used)), local.intercept])
        held = np.flatnonzero(~local.free[: len(used)] & used)
        targets[:, held] = -local.hessian[:, held]
        directions = local.embedded(local.factor.solve(targets[local.free]))
        directions[held, held] = 1.0
        schur_complement = np.einsum("ij,ij->j", local.hessian[:, held], directions[:, held])
        directions[:, held] /= np.maximum(schur_complement + local.penalty_curvature[held], 1.0 / len(local.draws))
        inverse_diagonal = np.append(directions.diagonal()[: len(used)], local.intercept @ directions[:, -1])
        of_solver = (
            local.gradient_rounding**2 * np.sum(directions**2, axis=0) + local.solver_decrement * inverse_diagonal
        )
        return self._variances_along(directions) + of_solver

    def _variances_along(self, directions: Array) -> Array:
        """sum_n c_n (a_n g_n'u / (1 - h_n))^2 for each column u, where h_n = a_n tr(H^-1 H_n) is the row's leverage.

        The fit has moved toward the rows that it is judged on. Dividing by 1 - h_n undoes that, as a jackknife would.
        """
        local, draws, count = self.linearization, self.linearization.draws, directions.shape[1]
        weights, corrections = draws.rows.weights / local.scaling.weight, draws.finite_population_correction
        known = local.known_errors()
        sums, squares = np.zeros((2, count))
        with_known = np.zeros((len(known), count + len(known)))
        start = 0
        for piece in local.row_gradients(directions, self._roots):
            rows = slice(start, start + len(piece.along))
            leverage = np.minimum(weights[rows] * piece.relative_curvature, MOST_LEVERAGE)
            terms = piece.along * (weights[rows] / (1.0 - leverage))[:, None]
            sums += terms[:, :count].sum(axis=0)
            squares += corrections[rows] @ np.square(terms[:, :count])
            with_known += (terms[:, count:].T * corrections[rows]) @ terms
            start = rows.stop
        if draws.replacement:  # the number of draws is fixed, so their mean adds no variance
            squares = np.maximum(squares - sums**2 / len(draws), 0.0)
        return _given_known_errors(squares, with_known, known) if len(known) else squares


def _given_known_errors(variances: Array, covariances: Array, known: Array) -> Array:
    """Variances whose 95% intervals hold for k normal errors, given m others that are `known`.

    `covariances` is m by (k + m): those of the known errors with all. A refining step was itself made from the sketch,
    so the sketch's error in it is not centred. Regression on the known errors shows that bias.
    """
    inner = Factor.of(covariances[:, len(variances) :], 0.0)
    explained = inner.whiten(covariances[:, : len(variances)])
    bias = np.abs(inner.whiten(known) @ explained)
    sd = np.sqrt(np.maximum(variances - np.sum(explained**2, axis=0), 0.0))
    ratio = np.minimum(bias / np.maximum(sd, 1e-150), 10.0)
    half_width = bias + sd * (np.sqrt(chndtrix(0.95, 1, ratio**2)) - ratio)
    return (half_width / ndtri(0.975)) ** 2
