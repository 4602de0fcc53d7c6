"""How far a sketch's fit may be from the full table's, and the usual standard errors."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chndtrix, ndtri

from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.dense import DenseGram
from spark_enet.core.linalg import Factor
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.problems.correction import Anchors
from spark_enet.core.problems.surrogate import Surrogate
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.streams import stream

HOLDING = 1e16  # a ridge that takes a coefficient out of the Hessian
TRACE_RANK = 64  # random directions behind the excess loss and the leverages; exact for fewer free coefficients


@dataclass(frozen=True)
class Step:
    """How a point was proposed: by minimising `loss`, which is exact along `anchors`, with the ridge `guard`.

    The sketch's error enters through its product with `vector`: the residual, or the move from a measured point.
    """

    loss: DenseGram
    anchors: Anchors | None
    guard: Array
    vector: Array
    refines: bool  # otherwise this is the first fit, whose guard pulls toward the uncorrected one


class SamplingError:
    """The sandwich V = H^-1 Var(sum a_n psi_n) H^-1 over the drawn rows, in standardized units.

    As published psi_n = x_n r_n, and this estimates the paper's V. For the corrected fit, x_n and r_n are what
    remains of them after regression on the anchors. Each psi_n is divided by 1 - h_n, as a jackknife would,
    because the fit has moved toward the rows that it is judged on.
    """

    def __init__(self, surrogate: Surrogate, draws: Draws, penalty: Penalty, theta: Array, step: Step) -> None:
        self.surrogate, self.draws, self.theta, self.step = surrogate, draws, theta, step
        self.free = penalty.free(theta) & surrogate.scaling.used
        self.curvature = penalty.curvature(theta)
        self.guarded = step.loss.around(theta, 0.0, 0.0 * theta, step.guard) if step.guard.size else step.loss
        self.hessian = self.guarded.factor(self.curvature, keep=self.free)
        self.plain_hessian = None
        if step.guard.size and not step.refines:
            self.plain_hessian = surrogate.plain.factor(self.curvature, keep=self.free)
        self._roots = self._embed(_trace_directions(self.hessian))

    def excess_loss(self) -> float:
        """The expected objective - optimum, which is tr(H V) / 2 for the Hessian H without the guard."""
        if not self.step.guard.size:
            return 0.5 * float(self._variances(self._roots).sum())
        roots = self._embed(_trace_directions(self.step.loss.factor(self.curvature, keep=self.free)))[:-1]
        pulls = self.step.loss.hessian @ roots + self.curvature[:, None] * roots
        return 0.5 * float(self._variances(self._embed(self.hessian.solve(pulls[self.free]))).sum())

    def variances(self) -> Array:
        """Of each coefficient, then of the intercept. A zero gets the variance it would have if it were let free."""
        scaling, gram = self.surrogate.scaling, self.guarded.hessian
        targets = np.column_stack([np.eye(len(self.theta)), (scaling.origin * scaling.inverse)[:-1]])
        held = np.flatnonzero(~self.free & scaling.used)
        targets[:, held] = -gram[:, held]
        directions = self._embed(self.hessian.solve(targets[self.free]))
        directions[held, held] = 1.0
        own = np.einsum("ij,ij->j", gram[:, held], directions[:-1, held]) + self.curvature[held]
        directions[:, held] /= np.maximum(own, 1.0 / len(self.draws))
        rounding = self.step.loss.gradient_noise(self.theta) ** 2 * np.sum(directions**2, axis=0)
        return self._variances(directions) + rounding

    def _embed(self, matrix: Array) -> Array:
        """From the free coefficients to all of (x, y)."""
        full = np.zeros((len(self.theta) + 1, matrix.shape[1]))
        full[:-1][self.free] = matrix
        return full

    def _variances(self, directions: Array) -> Array:
        """Var(sum a_n psi_n' u) for each column u."""
        step, draws, count = self.step, self.draws, directions.shape[1]
        columns, remainder = directions, step.vector
        if step.anchors is not None:
            columns, remainder = step.anchors.project(directions), step.anchors.project(step.vector)
            columns = np.hstack([columns, step.anchors.vectors]) if step.refines else columns
        passed = np.zeros((len(columns), 0))
        if self.plain_hessian is not None:  # the guard passes on a share of the uncorrected fit's error
            passed, mixes = self._embed(self.plain_hessian.solve(step.guard[self.free])), step.guard.T @ directions[:-1]
        sums, squares = np.zeros((2, count))
        with_known = np.zeros((columns.shape[1] - count, columns.shape[1]))
        scaling, finite_population_correction, start = self.surrogate.scaling, draws.finite_population_correction, 0
        groups = [columns, self._roots, passed, remainder[:, None], step.vector[:, None]]
        for block, products in scaling.project(draws.rows, np.hstack(groups)):
            pulls, whitened, guarded, left, whole = np.hsplit(products, np.cumsum([g.shape[1] for g in groups[:-1]]))
            share = block.weights[:, None] / scaling.weight
            share = share / (1.0 - np.minimum(share * np.sum(whitened**2, axis=1, keepdims=True), 0.9))
            pulls *= share * left
            if self.plain_hessian is not None:
                pulls += (guarded * (share * whole)) @ mixes
            chance = finite_population_correction[start : start + len(block)]
            sums += np.sum(pulls[:, :count], axis=0)
            with_known += (pulls[:, count:].T * chance) @ pulls
            squares += chance @ np.square(pulls[:, :count])
            start += len(block)
        if draws.replacement:
            squares = np.maximum(squares - sums**2 / len(draws), 0.0)
        if not with_known.size:
            return squares
        return _given(squares, with_known, columns[:, count:].T @ (self.surrogate.plain.matrix @ remainder))


def _given(variances: Array, covariances: Array, known: Array) -> Array:
    """Variances whose 95% intervals hold for normal errors, given others that are `known` and their `covariances`.

    A refining step was itself made from the sketch, so the sketch's error in it is not centred. The same error along
    the anchors is known exactly, and shows the bias.
    """
    inner = Factor.of(covariances[:, len(variances) :], 0.0)
    explained = inner.whiten(covariances[:, : len(variances)])
    bias = np.abs(inner.whiten(known) @ explained)
    sd = np.sqrt(np.maximum(variances - np.sum(explained**2, axis=0), 0.0))
    ratio = np.minimum(bias / np.maximum(sd, 1e-150), 10.0)
    return ((bias + sd * (np.sqrt(chndtrix(0.95, 1, ratio**2)) - ratio)) / ndtri(0.975)) ** 2


def _trace_directions(hessian: Factor) -> Array:
    return hessian.trace_directions(TRACE_RANK, stream(0, "trace"))


@dataclass(frozen=True)
class Errors:
    """Standard errors in the data's units: one for each coefficient, then the intercept's.

    `sampling` is against the full table's fit. `total` adds the noise in the table itself, and is None under L1,
    or where the table is too wide for it.
    """

    sampling: Array
    total: Array | None


def noise_variances(
    surrogate: Surrogate, penalty: Penalty, theta: Array, loss: float, degrees_of_freedom: int
) -> Array | None:
    """Spark's sigma^2 diag((X'WX + ridge)^-1), standardized. A coefficient that the data leaves open gets NaN; so does
    one at a bound, and the others' are given that it is there.
    """
    scaling, table, held = surrogate.scaling, surrogate.loss, penalty.at_bound(theta)
    means = (scaling.origin * scaling.inverse)[:-1]
    ridge = penalty.l2 + HOLDING * held
    variances = table.inverse_diagonal(ridge, means)
    if variances is None:
        return None
    variances[-1] += 1.0
    variances[:-1][~scaling.used | held] = np.nan
    return variances * (2.0 * max(loss, 0.0) / degrees_of_freedom if degrees_of_freedom > 0 else np.nan)
