"""K-fold choice of the penalty, from the scans of a single fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from spark_enet.core.data.folds import Folds
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.forms import sums_sparsely
from spark_enet.core.model.objective import UNPENALISED, Strength
from spark_enet.errors import AccuracyWarning, ConvergenceWarning, InputError
from spark_enet.limits import DENSE_FEATURES
from spark_enet.pipeline.plan.settings import Settings
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.statistics import Statistics
from spark_enet.pipeline.tuning.curves import Curve, IteratedCurve
from spark_enet.pipeline.tuning.grid import Choice, Grid
from spark_enet.pipeline.tuning.search import Search
from spark_enet.results.fit import Tuning
from spark_enet.sources.base import Source

MOST_STRETCHES = 6
PATH_FEATURES = 1000
MOST_GRAM_BYTES = 2 << 30  # all folds together


class CrossValidation(Grid):
    def __init__(self, search: Search, settings: Settings, source: Source) -> None:
        columns, width = source.columns, source.columns.features.width
        if (needed := 8 * search.folds * width**2) > MOST_GRAM_BYTES and not sums_sparsely(width, source.density):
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
            curve = (IteratedCurve if self.objective.huber else Curve)(scanner, statistics)
            table, objective, null = curve.table, statistics.plan.settings.objective, (None, 1.0)
            if self.search.reg_params is None and (objective.huber or objective.constraints):
                null = curve.null()  # type: ignore[assignment]
            curve.extend([*self.search.strengths(table, objective, 1, *null), *[UNPENALISED] * self.search.open_ended])
            for stretches in range(1, MOST_STRETCHES + 1):
                curve.extend(strengths := self.search.strengths(table, objective, stretches, *null))
                if not self.search.open_ended or curve.is_flat(strengths, self.search.step):
                    break
            errors = np.array([curve.errors[strength] for strength in strengths])
            mean = errors @ curve.shares
            bounded = np.array([curve.bounded[strength] for strength in strengths])
            deviations = bounded - (bounded @ curve.shares)[:, None]
            spread = np.sqrt(deviations**2 @ curve.shares / (len(curve.shares) - 1))
            chosen = _choose(strengths, mean, spread, self.search.rule)
            held_out = curve.mean_square(strengths[chosen])
            thetas, shown = curve.path(strengths), None
            if scanner.width > DENSE_FEATURES:
                shown = sorted(np.argsort(-np.abs(thetas[chosen]), kind="stable")[:PATH_FEATURES].tolist())
            path = [curve.scaling.coefficients(theta)[shown or slice(None)].tolist() for theta in thetas]
        regs, mixes = [s.reg_param for s in strengths], [s.elastic_net_param for s in strengths]
        tuning = Tuning(
            regs, mixes, mean.tolist(), spread.tolist(), errors.tolist(), path, self.search.rule, chosen, shown
        )
        notes = [] if self.search.open_ended and stretches < MOST_STRETCHES else list(_edge_notes(tuning))
        return Choice([strengths[chosen]], tuning, list(self._warnings(statistics, curve)), notes, held_out)

    def _warnings(self, statistics: Statistics, curve: Curve) -> Iterator[Warning]:
        if not curve.converged:
            yield ConvergenceWarning("Some cross-validation fits did not converge. Raise maxIter.")
        counts = np.array([0 if moments is None else moments.rows for moments in statistics.by_fold.each])
        if self.hashed and counts.var() > 25 * counts.mean():  # random folds have a ratio below 1
            yield AccuracyWarning(
                "The table is made of few distinct rows, and copies of a row share a fold, so cross-validation may "
                "favour too strong a penalty. If the copies are separate observations, give a foldCol."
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
