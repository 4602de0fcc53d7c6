"""A loss that is not quadratic, minimised by proximal Newton: on the rows in hand, or else by scans."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import ClassVar, TypeVar

import numpy as np

from spark_enet.core.data.folds import Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.families.family import FISHER, Family, Gaussian
from spark_enet.core.gram.base import Gram
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.problems.least_squares.exact import LeastSquares
from spark_enet.core.problems.least_squares.sketched import SketchedLeastSquares, least_squares_of
from spark_enet.core.problems.problem import Problem
from spark_enet.core.problems.smooth.centered_draws import CenteredDraws
from spark_enet.core.problems.smooth.sample_loss import CorrectedLoss, SampleLoss
from spark_enet.core.problems.statistics import SampledStatistics
from spark_enet.core.solvers.loss_sums import ExpansionPoint, LossRequest, LossSums, QuadraticModel
from spark_enet.core.solvers.proximal_newton import (
    COLD_DAMPING,
    WARM_DAMPING,
    Run,
    Trial,
    proximal_newton,
    run_together,
)
from spark_enet.core.solvers.subproblem import SmoothMinimum, Subproblem
from spark_enet.errors import InputError

P = TypeVar("P", bound="SmoothPath")


class SmoothPath(Problem[SmoothMinimum]):
    """Finds the minima of the family's mean loss plus the penalty. `SmoothProblem` builds the rest on them.

    On rows in hand, the fits of a path follow each other, each started from the last. By scans they all advance
    together, so that a path, or all the folds of tuning, take as many scans as their slowest fit.
    """

    subproblem: ClassVar[type[Subproblem]] = Subproblem
    _whole: SmoothPath | None = None  # the problem that this one is restricted from

    def restricted(self: P, subset: Subset) -> P:
        part = super().restricted(subset)
        part._whole = self._whole or self
        return part

    @property
    def table_family(self) -> Family:
        """The family as the whole table's scans compute it."""
        return self.objective.family

    @property
    def family(self) -> Family:
        """The same for this problem's own rows."""
        return self.table_family

    @cached_property
    def _squares(self) -> LeastSquares:
        """Least squares on the same rows, which knows the directions that a sketch holds too little of."""
        return least_squares_of(self.statistics, replace(self.objective, family=Gaussian()))

    @property
    def gram(self) -> Gram:
        return self._squares.gram

    @cached_property
    def _missed_features(self) -> Array:
        missed = self._squares.missed_columns()
        return missed[missed < self.statistics.table.width]

    def missed_columns(self) -> Array:
        """The label's variance does not matter to these losses."""
        return self._missed_features

    # The loss, from rows in hand or by a scan

    @property
    def _is_sampled(self) -> bool:
        return isinstance(self.statistics, SampledStatistics)

    @cached_property
    def _rows(self) -> CenteredDraws | None:
        if self._whole is not None and (shared := self._whole._rows) is not None:
            holds = self.statistics.subset.holds(shared.rows)
            if not holds.any():
                raise InputError("A fold has no drawn row to fit or validate on. Raise sketchSize, or use fewer folds.")
            if shared.by_fold:
                return shared.where(holds)
        rows = self.statistics.rows_in_hand()
        return None if rows is None else CenteredDraws.of(rows)

    @cached_property
    def _sample(self) -> SampleLoss | None:
        """The loss of the rows in hand, or None if only a scan can give it."""
        statistics = self.statistics
        if isinstance(statistics, SampledStatistics) and statistics.subset in statistics.expansions:
            return self._corrected_at(statistics.expansions[statistics.subset])
        return None if self._rows is None else SampleLoss(self._rows, self.scaling, self.family)

    def _corrected_at(self, expansion: ExpansionPoint) -> CorrectedLoss:
        """The proximal directions are those of least squares, and the columns that the sample has missed."""
        assert self._rows is not None and isinstance(self._squares, SketchedLeastSquares)
        surrogate, table = self._squares.surrogate, self.statistics.table
        short = surrogate.columns_below(surrogate.short_share)
        short = short[short < table.width]
        columns = np.zeros((table.width, len(short)))
        columns[short, np.arange(len(short))] = np.sqrt(surrogate.scaling.joint.diagonal(table)[short])
        return CorrectedLoss(self._rows, self.scaling, expansion, np.hstack([surrogate.proximal_directions, columns]))

    def _request(self, trial: Trial) -> LossRequest:
        family = self.family if self._sample is None else self._sample.family
        return LossRequest.at(family, self.scaling, trial.point, trial.damping, self.statistics.subset)

    def _scan(self, requests: Sequence[LossRequest]) -> list[LossSums]:
        return self.full_table.loss_sums(requests, self.statistics) if requests else []

    def _by_scan(self, trials: Sequence[tuple[SmoothPath, Trial]]) -> list[QuadraticModel]:
        """One scan for all the trials. Each belongs to a problem: this one, or one on some of its rows."""
        requests = [problem._request(trial) for problem, trial in trials]
        pairs = zip(trials, self._scan(requests), strict=True)
        return [sums.standardized(problem.scaling) for (problem, _), sums in pairs]

    def information(self, point: Parameters, sample: SampleLoss | None) -> Moments:
        """Fisher's, as the features' moments under the rows' weights in IRLS: from that sample, or from every row."""
        trial, sample = Trial(point, FISHER), sample or self._sample
        model = self._by_scan([(self, trial)])[0] if sample is None else sample.of_rows(trial)
        assert model.hessian is not None
        return model.hessian

    def _requests_at(self, point: Parameters) -> list[LossRequest]:
        """What a scan must measure to correct the sample there."""
        return [self._request(Trial(point))]

    def _corrected_by(self, request: LossRequest, sums: Sequence[LossSums]) -> CorrectedLoss:
        """From the first of those requests, and the answers to them all."""
        return self._corrected_at(request.expansion(sums[0]))

    def corrected_samples(self, points: Sequence[tuple[SmoothPath, Parameters]]) -> list[CorrectedLoss]:
        """Measure the points on every row, and correct the sample at each. Each has its problem, as in `_by_scan`."""
        asked = [problem._requests_at(point) for problem, point in points]
        requests = [request for each in asked for request in each]
        has_hessians = any(each.damping is not None for each in requests)
        step = self.full_table.hessians_a_scan if has_hessians else max(len(requests), 1)
        answers = (sums for at in range(0, len(requests), step) for sums in self._scan(requests[at : at + step]))
        return [
            problem._corrected_by(each[0], list(islice(answers, len(each))))
            for (problem, _), each in zip(points, asked, strict=True)
        ]

    # A path of fits

    def _cold_start(self, strength: Strength) -> Parameters:
        """The null model, with the mean offset taken out of its intercept."""
        offset = self.statistics.mean_offset if self.objective.fit_intercept else 0.0
        return Parameters(np.zeros(self.statistics.table.width), -offset / self.scaling.predictor_unit)

    def _run(self, strength: Strength, start: Parameters | None) -> Run:
        is_fixed_point = self.objective.irls_ridge and strength.reg_param
        return self._to_fixed_point(strength, start) if is_fixed_point else self._newton(strength, start)

    def _to_fixed_point(self, strength: Strength, start: Parameters | None) -> Run:
        """Fit again and again, with the penalty times the last fit's mean IRLS weight, until that stays as it is."""
        weight, steps = (yield Trial(start or self._cold_start(strength))).irls_weight, 0
        for _ in range(max(self.objective.max_iter, 1)):
            minimum = yield from self._newton(replace(strength, reg_param=strength.reg_param * weight), start)
            start, steps = minimum.warm_start, steps + minimum.steps
            before, weight = weight, (yield Trial(start)).irls_weight
            if abs(weight - before) <= max(self.objective.tol, 1e-12) * before:
                return replace(minimum, steps=steps)
        return replace(minimum, steps=steps, converged=False)

    def _newton(self, strength: Strength, start: Parameters | None) -> Run:
        damping = COLD_DAMPING if start is None else WARM_DAMPING
        return proximal_newton(self.scaling, strength, start or self._cold_start(strength), damping, self.subproblem)

    def minimize_sample(self, sample: SampleLoss, strength: Strength, start: Parameters | None) -> SmoothMinimum:
        if start is None and isinstance(sample, CorrectedLoss):
            start = sample.center
        [minimum] = run_together([self._run(strength, start)], lambda trials: map(sample, trials.values()))
        return minimum

    def _minimize_by_scans(self, runs: Sequence[tuple[SmoothPath, Run]]) -> list[SmoothMinimum]:
        def answer(trials: Mapping[int, Trial]) -> list[QuadraticModel]:
            return self._by_scan([(runs[at][0], trial) for at, trial in trials.items()])

        return run_together([run for _, run in runs], answer, self.full_table.hessians_a_scan) if runs else []

    def solve(self, strength: Strength, start: Parameters | None) -> SmoothMinimum:
        if self._sample is None:
            self._solve_by_scans([self], [strength])
        elif strength not in self._minima:
            self._minima[strength] = self.minimize_sample(self._sample, strength, start)
        return self._minima[strength]

    def on_every_row(self, starts: Sequence[tuple[SmoothPath, Strength, Parameters]]) -> list[SmoothMinimum]:
        """Those problems' own minima under those penalties.

        Each begins at its start; unless the loss is not convex, and a sample may have led that onto a plateau.
        """
        is_convex = self.objective.family.is_convex
        runs = [(each, each._run(strength, start if is_convex else None)) for each, strength, start in starts]
        return self._minimize_by_scans(runs)

    @cached_property
    def _minima(self) -> dict[Strength, SmoothMinimum]:
        """Kept, so that neither tuning nor the check of the pilot finds one twice."""
        return {}

    def _solve_by_scans(self, problems: Sequence[SmoothPath], strengths: Sequence[Strength]) -> None:
        """Fill in the `_minima` that those problems lack."""
        fits = [(each, new) for each in problems for new in dict.fromkeys(strengths) if new not in each._minima]
        minima = self._minimize_by_scans([(problem, problem._run(strength, None)) for problem, strength in fits])
        for (problem, strength), minimum in zip(fits, minima, strict=True):
            problem._minima[strength] = minimum

    def path(self, strengths: Sequence[Strength], start: Parameters | None = None) -> list[SmoothMinimum]:
        if self._sample is None:
            self._solve_by_scans([self], strengths)
        return super().path(strengths, start)

    def in_data_units(self, minimum: SmoothMinimum) -> Parameters:
        return self.scaling.in_data_units(minimum.parameters)
