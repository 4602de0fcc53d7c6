"""K-fold choice of the penalty, from the scans of a single fit.

The scans keep their totals by fold. A fold's training loss is built from the other folds' totals and drawn rows; its
validation loss is built the same way from its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spark_enet.core.data.folds import Folds
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.forms import sums_sparsely
from spark_enet.core.model.objective import UNPENALISED, Strength
from spark_enet.core.problems.null_model import NullModel
from spark_enet.core.problems.problem import Problem, Validation
from spark_enet.core.problems.statistics import Statistics
from spark_enet.errors import AccuracyWarning, ConvergenceWarning, InputError
from spark_enet.limits import DENSE_FEATURES
from spark_enet.pipeline.findings import Findings
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.settings import Settings
from spark_enet.pipeline.tuning.grid import Choice, Grid
from spark_enet.pipeline.tuning.search import Search
from spark_enet.results.fit import Tuning
from spark_enet.sources.base import Source

MOST_SPANS = 6  # of an open-ended path
PATH_FEATURES = 1000  # of a wider model, the path keeps those with the largest effects
MOST_GRAM_BYTES = 2 << 30  # all folds together
FLAT = 1e-4  # a share of the loss that is not worth a longer path


class CrossValidation(Grid):
    """The penalties of a `Search`, of which the one with the least held-out loss is fitted."""

    def __init__(self, search: Search, settings: Settings, source: Source) -> None:
        columns, width = source.columns, source.columns.features.width
        if (needed := 8 * search.folds * width**2) > MOST_GRAM_BYTES and not sums_sparsely(width, source.density):
            raise InputError(
                f"numFolds={search.folds} at {width:,} features needs {needed >> 20:,} MB of Gram matrices, and "
                f"the limit is {MOST_GRAM_BYTES >> 20:,} MB. Use fewer folds or fewer features."
            )
        super().__init__((), Folds.of(search.folds, settings.seed))
        self.search, self.objective, self.hashed = search, settings.objective, columns.roles.fold is None

    def strengths(self, moments: Moments) -> Sequence[Strength]:
        return self.search.first_strengths(NullModel.of_mean(moments, self.objective))

    def choose(self, scanner: Scanner, findings: Findings) -> Choice:
        problem = findings.problem
        if len(problem.statistics.by_fold.present()) < 2:
            raise InputError(
                "All rows fell into one fold, so there is nothing to validate on. Cross-validation needs more "
                "rows, or a foldCol with at least two values."
            )
        with scanner.stage("tune"):
            curve = Curve(problem)
            strengths, is_complete = self._explore(curve)
            tuning = self._tuning(curve, strengths)
        chosen = strengths[tuning.chosen]
        warnings = list(self._warnings(problem.statistics, curve))
        return Choice(
            [chosen], tuning, warnings, [] if is_complete else list(_edge_notes(tuning)), curve.mean_square(chosen)
        )

    def _explore(self, curve: Curve) -> tuple[list[Strength], bool]:
        """The strengths that were validated, and whether weaker ones are known to add nothing."""
        search = self.search
        null = curve.problem.null_model() if search.reg_params is None else None
        curve.extend(search.first_strengths(null))
        if not search.open_ended:
            return search.strengths(null), False
        for spans in range(1, MOST_SPANS + 1):
            strengths = search.strengths(null, spans)
            curve.extend(strengths)
            if curve.is_flat(strengths, search.step):
                return strengths, True
        return strengths, False

    def _tuning(self, curve: Curve, strengths: Sequence[Strength]) -> Tuning:
        """The curve and the whole table's path of coefficients, as a user sees them."""
        problem, shown = curve.problem, None
        losses = [curve.loss(strength) for strength in strengths]
        errors = [curve.standard_error(strength) for strength in strengths]
        chosen = _choose(strengths, losses, errors, self.search.rule)
        minima = problem.path(strengths)
        if problem.statistics.table.width > DENSE_FEATURES:
            sizes = np.abs(minima[chosen].parameters.coefficients)
            shown = sorted(np.argsort(-sizes, kind="stable")[:PATH_FEATURES].tolist())
        return Tuning(
            reg_params=[strength.reg_param for strength in strengths],
            elastic_net_params=[strength.elastic_net_param for strength in strengths],
            mean_squared_errors=losses,
            standard_errors=errors,
            fold_errors=[curve.fold_losses(strength) for strength in strengths],
            coefficients=[problem.in_data_units(each).coefficients[shown or slice(None)].tolist() for each in minima],
            rule=self.search.rule,
            chosen=chosen,
            features=shown,
        )

    def _warnings(self, statistics: Statistics, curve: Curve) -> Iterator[Warning]:
        if not curve.converged:
            yield ConvergenceWarning("Some cross-validation fits did not converge. Raise maxIter, or leave it unset.")
        if curve.left_out:
            yield AccuracyWarning(
                f"Fold {curve.left_out[0]} holds every row of the rare class, so the other folds give no model to "
                "judge on it. It was left out, and the choice of the penalty says little. Set regParam yourself."
            )
        counts = np.array([0 if moments is None else moments.rows for moments in statistics.by_fold.each])
        if self.hashed and counts.var() > 25 * counts.mean():  # random folds have a ratio below 1
            yield AccuracyWarning(
                "Many equal rows share a fold, since they lie in different small files or partitions. Cross-validation "
                "may then favour too strong a penalty. Coalesce the table, or give a foldCol."
            )


def _edge_notes(tuning: Tuning) -> Iterator[str]:
    """A note, if the best penalty is the first or the last of its path."""
    best = int(np.argmin(tuning.losses))
    reg, mix = tuning.reg_params[best], tuning.elastic_net_params[best]
    regs = {each for each, other in zip(tuning.reg_params, tuning.elastic_net_params, strict=True) if other == mix}
    weakest, strongest = 0 < reg == min(regs), reg == max(regs) and any(tuning.coefficients[best])
    if weakest != strongest and len(regs) > 1:
        yield (
            f"The best regParam, {reg:.3g}, is the {'weakest' if weakest else 'strongest'} that was tried, so a better "
            "one may lie beyond the edge of the grid. Widen it, or leave regParams and pathRatio unset."
        )


def _choose(strengths: Sequence[Strength], mean: Sequence[float], errors: Sequence[float], rule: str) -> int:
    """The minimum or, at its mix, the strongest penalty within one standard error of it."""
    best = int(np.argmin(mean))
    if rule == "min":
        return best
    mix = strengths[best].elastic_net_param
    close = [i for i, s in enumerate(strengths) if s.elastic_net_param == mix and mean[i] <= mean[best] + errors[best]]
    return max(close, key=lambda i: strengths[i].reg_param)


class Curve:
    """A `Validation` for each fold, at the strengths tried so far. A fold counts by its share of the table's weight."""

    def __init__(self, problem: Problem[Any]) -> None:
        self.problem, statistics = problem, problem.statistics
        present = statistics.by_fold.present()
        self._folds = {fold: moments for fold, moments in present.items() if problem.can_fit_without(fold)}
        self.left_out = sorted(present.keys() - self._folds.keys())
        if len(self._folds) < 2:
            raise InputError(
                "Too few folds have a label that differs from all the others, so no penalty can be chosen. "
                "Cross-validation needs more rows of the rare class, or more folds."
            )
        weights = np.array([moments.weight for moments in self._folds.values()])
        self._shares = weights / weights.sum()
        self._validations: dict[Strength, Sequence[Validation]] = {}

    def extend(self, strengths: Sequence[Strength]) -> None:
        if new := [strength for strength in strengths if strength not in self._validations]:
            by_fold = self.problem.validate(list(self._folds), new)
            self._validations.update(zip(new, zip(*by_fold, strict=True), strict=True))

    @property
    def converged(self) -> bool:
        return all(each.converged for by_fold in self._validations.values() for each in by_fold)

    def fold_losses(self, strength: Strength) -> list[float]:
        return [float(each.loss) for each in self._validations[strength]]

    def loss(self, strength: Strength) -> float:
        return float(self._shares @ self.fold_losses(strength))

    def mean_square(self, strength: Strength) -> float:
        """The held-out mean squared error, whatever the loss."""
        return float(self._shares @ [each.mean_square for each in self._validations[strength]])

    def _bounded_losses(self, strength: Strength) -> Array:
        return np.array([each.bounded_loss for each in self._validations[strength]])

    def standard_error(self, strength: Strength) -> float:
        """Of the mean over K folds: sqrt(the folds' variance / (K - 1)). An outlier's size has no part in it."""
        losses = self._bounded_losses(strength)
        variance = self._shares @ (losses - self._shares @ losses) ** 2
        return float(np.sqrt(variance / (len(losses) - 1)))

    def is_flat(self, path: Sequence[Strength], step: float) -> bool:
        """Whether weaker penalties have nothing to add.

        The path's end cannot say by itself: with features on very different scales the curve rests, then falls again.
        So the fit with no penalty is asked too.
        """
        losses = [self.loss(strength) for strength in path]
        best = int(np.argmin(losses))
        rounding = 1e-13 * self.problem.scaling.loss_unit
        enough = max(FLAT * self._shares @ self._bounded_losses(path[best]), rounding)
        at_end = best + 1 == len(path) or path[best + 1].elastic_net_param != path[best].elastic_net_param
        still_to_gain = (losses[best - 1] - losses[best]) * step**2 / (1 - step**2)  # the excess falls as regParam^2
        return losses[best] - self.loss(UNPENALISED) <= enough and not (at_end and still_to_gain > enough)
