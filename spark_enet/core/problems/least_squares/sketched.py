"""Least squares on a sketch: the paper's second step, with the correction and further passes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from spark_enet.core.data.joint import residual_vector
from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.dense import DenseGram
from spark_enet.core.model.objective import Objective, Strength
from spark_enet.core.model.parameters import Minimum, Parameters
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.estimate import Estimate
from spark_enet.core.problems.least_squares.exact import LeastSquares
from spark_enet.core.problems.least_squares.linearization import SquaresLinearization, Step
from spark_enet.core.problems.least_squares.refinement import Refinement
from spark_enet.core.problems.least_squares.surrogate import MISSED, Surrogate
from spark_enet.core.problems.problem import FullTable, Passes
from spark_enet.core.problems.sandwich import Sandwich
from spark_enet.core.problems.statistics import SampledStatistics, Statistics


class SketchedLeastSquares(LeastSquares):
    """The table's Gram matrix is not known. The sketch's `Surrogate` takes its place."""

    statistics: SampledStatistics

    @cached_property
    def surrogate(self) -> Surrogate:
        surrogate = Surrogate.of(self.statistics, self.scaling)
        if surrogate.secants is None:
            return surrogate
        return replace(surrogate, proximal_directions=surrogate.thin_directions(surrogate.secants))

    @cached_property
    def gram(self) -> DenseGram:
        return self.surrogate.gram

    def gram_under(self, scaling: Scaling) -> DenseGram:
        return Surrogate.of(self.statistics, scaling).gram

    @property
    def uncorrected(self) -> DenseGram:
        return self.surrogate.uncorrected

    def solve(self, strength: Strength, start: Parameters | None) -> Minimum:
        """Minimise the corrected loss, plus the proximal term |D'(theta - the uncorrected fit)|^2 / 2.

        Where the sketch's Hessian cannot be trusted to turn a gradient into a step, the uncorrected fit then stands.
        """
        gram, directions = self.gram, self.surrogate.proximal_directions
        if not directions.size:
            return self._minimum(gram, strength, start)
        first = self._minimum(self.uncorrected, strength, start)
        theta = first.parameters.coefficients
        with_proximal_term = gram.around(theta, gram.value(theta), gram.gradient(theta), directions)
        second = self._minimum(with_proximal_term, strength, first.parameters)
        converged = first.converged and second.converged
        return Minimum(second.parameters, first.steps + second.steps, converged, first.warm_start)

    def estimates(self, strengths: Sequence[Strength], passes: Passes) -> list[Estimate]:
        pairs = list(zip(strengths, self.path(strengths, self._start()), strict=True))
        if passes.count:
            return self._refined(pairs, passes.count)
        return [self._unrefined(strength, minimum) for strength, minimum in pairs]

    def _start(self) -> Parameters | None:
        """The pilot's estimate, where the solver gains by a start."""
        pilot = self.statistics.probes.pilot
        if pilot and self.objective.exact_l1 and not self.statistics.uses_qr:
            return Parameters(self.scaling.theta(pilot[0]))
        return None

    def _first_step(self, theta: Array) -> Step:
        surrogate = self.surrogate
        return Step(self.gram, surrogate.secants, surrogate.proximal_directions, residual_vector(theta), refines=False)

    def _unrefined(self, strength: Strength, minimum: Minimum) -> Estimate:
        """With no further scan, the table's loss is estimated too."""
        point, penalty = self._point(minimum), self.scaling.penalty(strength)
        sandwich = Sandwich(SquaresLinearization(self.surrogate, penalty, point.theta, self._first_step(point.theta)))
        excess = sandwich.excess()
        # A sketch's loss at its own minimum is as far below the optimum as the table's is above it.
        table_loss = point.loss + 2 * excess
        return replace(
            self._estimate(strength, minimum, point),
            find_excess=lambda: excess,
            mean_square=2 * table_loss * self.scaling.predictor_unit**2,
            mean_square_is_estimated=True,
            sampling_variances=sandwich.variances,
        )

    def _refined(self, pairs: Sequence[tuple[Strength, Minimum]], passes: int) -> list[Estimate]:
        """One scan a pass serves every fit that has not yet met `tol`."""
        refinements = []
        for strength, minimum in pairs:
            theta = minimum.parameters.coefficients
            refinements.append(Refinement(self.surrogate, strength, theta, self._first_step(theta)))
        for _ in range(passes):
            if not (active := [each for each in refinements if not each.is_done]):
                break
            probes = np.column_stack([residual_vector(self.scaling.coefficients(each.proposal)) for each in active])
            moments = self.full_table.covariance_times(probes, self.statistics)
            for probe, refinement in enumerate(active):
                refinement.advance(moments, probe)
        return [self._refined_estimate(*pair, each) for pair, each in zip(pairs, refinements, strict=True)]

    def _refined_estimate(self, strength: Strength, minimum: Minimum, refinement: Refinement) -> Estimate:
        return replace(
            self._certified(strength, minimum, refinement.point),
            find_excess=lambda: refinement.gain,
            history=refinement.history,
            sampling_variances=refinement.variances,
        )

    def missed_columns(self) -> Array:
        return self.surrogate.columns_below(MISSED)


def least_squares_of(statistics: Statistics, objective: Objective, full_table: FullTable | None = None) -> LeastSquares:
    kind = SketchedLeastSquares if isinstance(statistics, SampledStatistics) else LeastSquares
    return kind(statistics, objective, full_table)
