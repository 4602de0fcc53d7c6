"""Further scans toward the exact least-squares fit.

A pass measures the exact loss and gradient at the proposed coefficients. The loss is quadratic, so the gradients
at both ends of a step give an exact line search, and the objective never rises. The step then joins the secant pairs,
which improves the Hessian for the next proposal.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from spark_enet.core.data.joint import residual_vector
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.least_squares.correction import SecantPairs
from spark_enet.core.problems.least_squares.linearization import SquaresLinearization, Step
from spark_enet.core.problems.least_squares.surrogate import Surrogate
from spark_enet.core.problems.sandwich import Sandwich
from spark_enet.core.problems.statistics import LABEL, PILOT_RESIDUAL
from spark_enet.core.solvers.certificate import Point, duality_gap
from spark_enet.core.solvers.newton import line_search
from spark_enet.core.solvers.solve import minimize

ROUNDING = 1e-15  # of a standardized objective
REFUTED = 3.5  # standard errors
LEAST_CALIBRATED = 40  # coefficients, for their moves to say anything of the error bars
COVERED = 0.98  # the share of the moves that narrowed intervals must still hold
NARROWEST = 0.8


def point_at(moments: Moments, scaling: Scaling, probe: int) -> Point:
    """The point whose residual vector was that probe."""
    assert moments.probes is not None
    theta = scaling.theta(-moments.probes[:-1, probe])
    product = scaling.joint.products(moments)[:, probe] / scaling.predictor_unit
    return Point(theta, 0.5 * float(residual_vector(theta) @ product), -product[:-1])


class Refinement:
    """The state of one fit. `point` is the best that has been measured, and `step` led to it.

    `proposal` is the next one to measure, where the objective is expected to be lower by `gain`.
    """

    def __init__(self, surrogate: Surrogate, strength: Strength, theta: Array, step: Step) -> None:
        statistics, scaling = surrogate.statistics, surrogate.scaling
        self.surrogate, self.strength, self.penalty = surrogate, strength, scaling.penalty(strength)
        self.point = point_at(statistics.table, scaling, PILOT_RESIDUAL if statistics.corrected else LABEL)
        self.proposal, self.gain = theta, np.inf
        self.step = self._next_step = step
        self.history: list[float] = []
        self._secants = SecantPairs.from_scan(statistics.table, scaling.joint)
        self._proximal = surrogate.proximal_directions
        if not statistics.corrected:
            self._proximal = surrogate.thin_directions(self._secants)

    @property
    def is_done(self) -> bool:
        if not self.history:
            return False
        tol, objective = self.surrogate.scaling.objective.tol, self.history[-1]
        gap = duality_gap(self.point, self.penalty, self.surrogate.scaling.used)
        return self.gain <= tol**2 * objective and (gap is None or gap <= tol * objective)

    def advance(self, moments: Moments, probe: int) -> None:
        """Take in a scan in which that probe was the proposal's residual vector."""
        end = replace(point_at(moments, self.surrogate.scaling, probe), theta=self.proposal)
        move, gradient_change = end.theta - self.point.theta, end.gradient - self.point.gradient
        on_label = gradient_change @ end.theta - end.gradient @ move
        self._secants = self._secants.extended(np.append(move, 0.0), np.append(gradient_change, on_label))
        self.point, length = self._best_on_the_way(end)
        self.step = self._next_step
        self.history.append(self.point.objective(self.penalty))
        # As in a trust region: the nearer the whole step was to the best one, the less the next is held back.
        self._proximal = self._proximal * (0.5 if length > 0.8 else 1.0 if length > 0.4 else 2.0)
        self._propose()

    def _best_on_the_way(self, end: Point) -> tuple[Point, float]:
        """The point to go on from, and the best length of the step.

        The whole step has the exact zeros and the known error bars, so it stands unless it has overshot by much.
        """
        start, penalty = self.point, self.penalty
        if not np.array_equal(start.theta, penalty.within(start.theta)):  # an uncorrected fit starts at zero
            return end, 1.0
        move, gradient_change = end.theta - start.theta, end.gradient - start.gradient
        slope, curvature = float(start.gradient @ move), max(float(move @ gradient_change), 0.0)
        length = line_search(slope, curvature, penalty, start.theta, move)
        loss = start.loss + length * slope + length * length * curvature / 2
        best = Point(start.theta + length * move, loss, start.gradient + length * gradient_change)
        gain = start.objective(penalty) - best.objective(penalty)
        overshoot = end.objective(penalty) - best.objective(penalty)
        return (end if overshoot <= max(0.1 * gain, ROUNDING) else best), length

    def _propose(self) -> None:
        point, gram = self.point, self.surrogate.corrected(self._secants)
        model = gram.around(point.theta, point.loss, point.gradient, self._proximal)
        self.proposal = minimize(model, self.surrogate.scaling, self.strength, point.theta).theta
        move = self.proposal - point.theta
        loss_change = float(point.gradient @ move + 0.5 * gram.squares(move))
        self.gain = max(self.penalty.value(point.theta) - self.penalty.value(self.proposal) - loss_change, 0.0)
        self._next_step = Step(gram, self._secants, self._proximal, np.append(move, 0.0), refines=True)

    def variances(self) -> Array:
        """The sandwich's, checked against the next move, which comes from an exact gradient and is about the error."""
        linearization = SquaresLinearization(self.surrogate, self.penalty, self.point.theta, self.step)
        variances = Sandwich(linearization).variances()
        move = self.proposal - self.point.theta
        squares = np.append(move, self.surrogate.scaling.feature_origin @ move) ** 2
        if self.step.refines:
            free = np.append(linearization.free, False)
            variances = variances * _calibration(squares[free] / variances[free])
        # Where the exact gradient refutes an error bar, the move that it asks for is the bar.
        return np.where(squares > REFUTED**2 * variances, squares, variances)


def _calibration(squared_scores: Array) -> float:
    """The factor on the variances at which the 95% intervals still hold nearly all of the next step's moves.

    It narrows only a little: coefficients that share one error are one observation, however many they are.
    """
    if len(squared_scores) < LEAST_CALIBRATED:
        return 1.0
    return float(np.clip(np.quantile(squared_scores, COVERED) / ndtri(0.975) ** 2, NARROWEST**2, 1.0))
