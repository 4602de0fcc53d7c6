"""K-fold choice of the penalty, from the scans of a single fit.

The scans keep their totals by fold. A fold's training loss is built from the other folds' totals and drawn rows,
anchored at pilot fits that never saw the fold; its validation loss is built the same way from its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spark_enet.core.certificate import Point
from spark_enet.core.correction import Anchors
from spark_enet.core.folds import Folds
from spark_enet.core.iterated import Guess
from spark_enet.core.matrices import Array
from spark_enet.core.moments import Moments, gram_is_sparse
from spark_enet.core.objective import UNPENALISED, Strength, residual_vector
from spark_enet.core.sparse_loss import exact_loss
from spark_enet.core.surrogate import corrected_loss, sketch_loss
from spark_enet.errors import AccuracyWarning, ConvergenceWarning, InputError
from spark_enet.limits import DENSE_FEATURES
from spark_enet.pipeline.grid import Choice, Grid
from spark_enet.pipeline.iterating import Problem
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.search import Search
from spark_enet.pipeline.settings import Settings
from spark_enet.pipeline.statistics import Statistics
from spark_enet.results.fit import Tuning
from spark_enet.sources.base import Source

FLAT = 1e-4  # a share of the error that is not worth a longer path
MOST_STRETCHES = 6
ENDLESS = 100.0  # a standardized L1 penalty that no gradient reaches
PATH_FEATURES = 1000
MOST_GRAM_BYTES = 2 << 30  # all folds together


class CrossValidation(Grid):
    def __init__(self, search: Search, settings: Settings, source: Source) -> None:
        columns, width = source.columns, source.columns.features.width
        if (
            (needed := 8 * search.folds * width**2) > MOST_GRAM_BYTES
            and not gram_is_sparse(width, source.density)
            and width <= DENSE_FEATURES
        ):
            raise InputError(
                f"numFolds={search.folds} at {width:,} features needs {needed >> 20:,} MB of Gram matrices, and "
                f"the limit is {MOST_GRAM_BYTES >> 20:,} MB. Use fewer folds or fewer features."
            )
        super().__init__((), Folds.of(search.folds, columns.features.names, settings.seed))
        self.search, self.objective, self.hashed = search, settings.objective, columns.roles.fold is None

    def strengths(self, moments: Moments) -> Sequence[Strength]:
        return [*self.search.strengths(moments, self.objective), *[UNPENALISED] * self.search.open_ended]

    def choose(self, scanner: Scanner, statistics: Statistics) -> Choice:
        if len(statistics.by_fold.present()) < 2:
            raise InputError(
                "All rows fell into one fold, so there is nothing to validate on. Cross-validation needs more "
                "distinct rows, or a foldCol with at least two values."
            )
        with scanner.stage("tune"):
            curve = (_IteratedCurve if self.objective.huber else _Curve)(scanner, statistics)
            table, objective, null = statistics.table, statistics.plan.settings.objective, (None, 1.0)
            if self.search.reg_params is None and (objective.huber or objective.constraints):
                null = curve.null()  # type: ignore[assignment]
            curve.extend([*self.search.strengths(table, objective, 1, *null), *[UNPENALISED] * self.search.open_ended])
            for stretches in range(1, MOST_STRETCHES + 1):
                curve.extend(strengths := self.search.strengths(table, objective, stretches, *null))
                if not self.search.open_ended or curve.is_flat(strengths, self.search.step):
                    break
            errors = np.array([curve.errors[strength] for strength in strengths])
            mean = errors @ curve.shares
            spread = np.sqrt((errors - mean[:, None]) ** 2 @ curve.shares / (len(curve.shares) - 1))
            chosen, surrogate = _choose(strengths, mean, spread, self.search.rule), statistics.surrogate
            thetas, shown = curve.path(strengths), None
            if scanner.width > DENSE_FEATURES:
                shown = sorted(np.argsort(-np.abs(thetas[chosen]), kind="stable")[:PATH_FEATURES].tolist())
            path = [surrogate.scaling.coefficients(theta)[shown or slice(None)].tolist() for theta in thetas]
        regs, mixes = [s.reg_param for s in strengths], [s.elastic_net_param for s in strengths]
        tuning = Tuning(
            regs, mixes, mean.tolist(), spread.tolist(), errors.tolist(), path, self.search.rule, chosen, shown
        )
        notes = [] if self.search.open_ended and stretches < MOST_STRETCHES else list(_edge_notes(tuning))
        return Choice([strengths[chosen]], tuning, list(self._warnings(statistics, curve)), notes)

    def _warnings(self, statistics: Statistics, curve: _Curve) -> Iterator[Warning]:
        if not curve.converged:
            yield ConvergenceWarning("Some cross-validation fits did not converge. Raise maxIter.")
        counts = np.array([0 if moments is None else moments.rows for moments in statistics.by_fold.each])
        if self.hashed and counts.var() > 25 * counts.mean():  # random folds have a ratio below 1
            yield AccuracyWarning(
                "The table is made of few distinct rows, and copies of a row share a fold, so cross-validation may "
                "favour too strong a penalty. If the copies are separate observations, give a foldCol."
            )


class _Curve:
    """Each fold's mean squared error, at the strengths tried so far."""

    def __init__(self, scanner: Scanner, statistics: Statistics) -> None:
        self.scanner = scanner
        self.statistics, self.sketch, self.folds = statistics, statistics.sketch_moments, statistics.by_fold.present()
        self.shares = np.array([moments.weight for moments in self.folds.values()]) / statistics.table.weight
        self.errors: dict[Strength, Array] = {}
        self.converged = True

    def path(self, strengths: Sequence[Strength]) -> list[Array]:
        return [found.theta for found in self.statistics.surrogate.fit(strengths)]

    def null(self) -> tuple[Point, float]:
        """The fit in which only what has no penalty, or may not be zero, is left; and the loss's curvature there."""
        loss, [theta] = self.statistics.surrogate.loss, self.path([self._endless()])
        return Point(theta, loss.value(theta), loss.gradient(theta)), 1.0

    def _endless(self) -> Strength:
        l1 = self.statistics.surrogate.scaling.penalty(Strength(1.0, 1.0)).l1
        return Strength(ENDLESS / l1[l1 > 0].min(initial=1.0), 1.0)

    def extend(self, strengths: Sequence[Strength]) -> None:
        if new := [strength for strength in strengths if strength not in self.errors]:
            self.errors.update(zip(new, np.transpose([self._validate(fold, new) for fold in self.folds]), strict=True))

    def _validate(self, fold: int, strengths: Sequence[Strength]) -> Array:
        statistics, held_out = self.statistics, self.folds[fold]
        surrogate = statistics.surrogate_without(fold)
        solutions, scaling = surrogate.fit(strengths), surrogate.scaling
        self.converged &= all(found.converged for found in solutions)
        scaling = replace(scaling, inverse=np.append(scaling.inverse[:-1], 1.0 / scaling.scale[-1]))  # y may vary here
        loss = (
            exact_loss(scaling, held_out)
            if statistics.exact
            else sketch_loss(scaling, held_out, self.sketch.each[fold])
        )
        if statistics.corrected:
            held_out = held_out.select(statistics.sampling.probes.without(fold))
            loss = corrected_loss(loss, scaling, held_out, Anchors.from_scan(held_out, scaling), surrogate.mended_below)
        residuals = np.column_stack([residual_vector(found.theta) for found in solutions])
        return np.maximum(loss.squares(residuals), 0.0) * scaling.scale[-1] ** 2

    def is_flat(self, path: Sequence[Strength], step: float) -> bool:
        """Whether weaker penalties have nothing to add.

        The path's end cannot say by itself: with features on very different scales the curve rests, then falls again.
        So the fit with no penalty is asked too.
        """
        mean = np.array([self.shares @ self.errors[strength] for strength in path])
        best = int(np.argmin(mean))
        enough = max(FLAT * mean[best], 1e-13 * self.statistics.table.variance[-1])
        at_end = best + 1 == len(path) or path[best + 1].elastic_net_param != path[best].elastic_net_param
        still_to_gain = (mean[best - 1] - mean[best]) * step**2 / (1 - step**2)  # the excess falls as regParam^2
        return mean[best] - self.shares @ self.errors[UNPENALISED] <= enough and not (at_end and still_to_gain > enough)


class _IteratedCurve(_Curve):
    """The same for the Huber loss, which is validated at the scale that the other folds gave."""

    def path(self, strengths: Sequence[Strength]) -> list[Array]:
        return [found.v[:-2] for found in Problem(self.scanner, self.statistics).path(strengths)]

    def null(self) -> tuple[Point, float]:
        [found] = Problem(self.scanner, self.statistics).path([self._endless()])
        return Point(found.v[:-2], found.local.value, found.local.gradient[:-2]), 1.0 / found.v[-1]

    def _validate(self, fold: int, strengths: Sequence[Strength]) -> Array:
        training = Problem(self.scanner, self.statistics, tuple(other for other in self.folds if other != fold))
        found = training.path(strengths)
        self.converged &= all(each.converged for each in found)
        return Problem(self.scanner, self.statistics, (fold,)).losses(
            [Guess.of(each.v, training.scaling) for each in found]
        )


def _edge_notes(tuning: Tuning) -> Iterator[str]:
    best = int(np.argmin(tuning.mean_squared_errors))
    reg, mix = tuning.reg_params[best], tuning.elastic_net_params[best]
    regs = {each for each, other in zip(tuning.reg_params, tuning.elastic_net_params, strict=True) if other == mix}
    weakest, strongest = 0 < reg == min(regs), reg == max(regs) and any(tuning.coefficients[best])
    if weakest != strongest and len(regs) > 1:
        yield (
            f"The best regParam, {reg:.3g}, is the {'weakest' if weakest else 'strongest'} that was tried, so a better "
            "one may lie beyond the edge of the grid. Widen it, or leave regParams and pathRatio unset."
        )


def _choose(strengths: Sequence[Strength], mean: Array, spread: Array, rule: str) -> int:
    """The minimum or, at its mix, the strongest penalty within one standard error of it."""
    best = int(np.argmin(mean))
    if rule == "min":
        return best
    mix = strengths[best].elastic_net_param
    close = [i for i, s in enumerate(strengths) if s.elastic_net_param == mix and mean[i] <= mean[best] + spread[best]]
    return max(close, key=lambda i: strengths[i].reg_param)
