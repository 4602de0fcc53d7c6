"""Tuning an estimator alone. Its scans keep their sums by fold, and so serve every fold and every penalty."""

from collections.abc import Sequence
from typing import Any

from spark_enet.core.data.folds import Folds, Subset
from spark_enet.core.problems.choice import moments_suffice
from spark_enet.core.problems.estimate import Estimate
from spark_enet.core.problems.problem import Problem
from spark_enet.ml.tuners.task import (
    Folded,
    Point,
    Trial,
    best_of,
    check_training,
    empty_fold,
    measured,
    measured_by,
    sharing_scans,
    validation_metric,
    warn_if_stopped_early,
)
from spark_enet.pipeline.findings import Findings
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.tuning.grid import Choice, Grid


def can_share_scans(point: Point) -> bool:
    """Not if anything is learnt from all the rows before the fit, as levels and means are; nor if the fit samples."""
    estimator = point.estimator
    learns = point.stages or estimator.getCategoricalCols() or estimator.getHandleInvalid() == "impute"
    return not learns and estimator.getMethod() in ("auto", "exact") and not estimator._value("statisticsPath")


def takes_one_scan(points: Sequence[Point]) -> bool:
    return len(sharing_scans(points)) == 1 and _moments_suffice(points[0])


def _moments_suffice(point: Point) -> bool:
    """For the metric as well as for the fit."""
    estimator, metric = point.estimator, point.metric
    has_same_weight = metric.weight == (estimator.getWeightCol() or None)
    return moments_suffice(estimator._objective()) and metric.of_squares is not None and has_same_weight


def tune_together(
    points: Sequence[Point], folded: Folded, *, larger_is_better: bool, keeps_models: bool
) -> tuple[list[Trial], Any]:
    """Each point's trial, and the best one's model of the whole dataset, if the folds have the same rows."""
    trials: dict[int, Trial] = {}
    models = {}
    for group in sharing_scans(points):
        grid = _ValidatedGrid(group, folded, larger_is_better, keeps_models)
        estimator = group[0].estimator.copy()
        estimator._fold_column = folded.column, folded.count
        whole, *on_folds = estimator._fit_table(folded.frame, lambda source, grid=grid: grid)  # type: ignore[misc]
        models[group[grid.best].position] = whole
        for at, point in enumerate(group):
            fits = zip(folded.validated, on_folds[at :: len(group)], strict=False)
            kept = [point.estimator._model_of(fit, folded.rows(fold, held_out=False)) for fold, fit in fits]
            trials[point.position] = Trial(grid.metrics[at :: len(group)], kept)
    in_order = [trials[at] for at in range(len(points))]
    best = best_of([trial.mean for trial in in_order], larger_is_better=larger_is_better)
    return in_order, points[best].estimator._model_of(models[best], folded.dataset) if folded.same_rows else None


class _ValidatedGrid(Grid):
    """It chooses by an evaluator's metric. Afterwards it has the `metrics`, fold by fold, and the `best` point."""

    def __init__(self, points: Sequence[Point], folded: Folded, larger_is_better: bool, keeps_models: bool) -> None:
        super().__init__([point.estimator._strength() for point in points], Folds(folded.count, 0))
        self.points, self.folded = points, folded
        self.larger_is_better, self.keeps_models = larger_is_better, keeps_models
        self.metrics: list[float] = []
        self.best = 0

    def choose(self, scanner: Scanner, findings: Findings) -> Choice:
        problem, count = findings.problem, len(self.points)
        for fold in self.folded.validated:
            if (training := problem.statistics.by_fold.of(Subset(fold))) is None:
                raise empty_fold(fold, "training")
            if problem.statistics.by_fold.of(Subset(fold, held_out=True)) is None:
                raise empty_fold(fold, "validation")
            check_training(self.points[0].metric, training.label_mean, fold)
        with scanner.stage("tune"):
            parts = [problem.restricted(Subset(fold)) for fold in self.folded.validated]
            by_fold = problem.estimates_together(parts, self.given, findings.strategy.passes)
            for fold, estimates in zip(self.folded.validated, by_fold, strict=True):
                warn_if_stopped_early((each.minimum.converged for each in estimates), fold)
            if _moments_suffice(self.points[0]):
                self.metrics = self._from_moments(problem, parts, by_fold)
            else:
                self.metrics = self._by_scan(scanner, by_fold)
        means = [Trial(self.metrics[at::count], []).mean for at in range(count)]
        self.best = best_of(means, larger_is_better=self.larger_is_better)
        on_folds = [(part, each) for part, estimates in zip(parts, by_fold, strict=True) for each in estimates]
        return Choice([self.given[self.best]], on_folds=on_folds if self.keeps_models else ())

    def _from_moments(
        self, problem: Problem[Any], parts: Sequence[Problem[Any]], by_fold: Sequence[Sequence[Estimate]]
    ) -> list[float]:
        of_squares, metrics = self.points[0].metric.of_squares, []
        assert of_squares is not None
        for fold, training, estimates in zip(self.folded.validated, parts, by_fold, strict=True):
            held_out = problem.restricted(Subset(fold, held_out=True))
            for found in held_out.judge(training, [estimate.minimum for estimate in estimates]):
                metrics.append(float(of_squares(found.mean_square, held_out.table_scaling.label_sd**2)))
        return metrics

    def _by_scan(self, scanner: Scanner, by_fold: Sequence[Sequence[Estimate]]) -> list[float]:
        models = [
            point.judged(estimate.parameters, Subset(fold, held_out=True))
            for fold, estimates in zip(self.folded.validated, by_fold, strict=True)
            for point, estimate in zip(self.points, estimates, strict=True)
        ]
        columns, metric = scanner.source.columns, self.points[0].metric
        if metric.weight == (self.points[0].estimator.getWeightCol() or None):
            sums = measured_by(scanner, metric, models)
        else:
            sums = measured(self.points, models, self.folded.frame, columns.roles, columns.features)
        folds = [fold for fold in self.folded.validated for _ in self.points]
        return [validation_metric(metric, each, fold) for each, fold in zip(sums, folds, strict=True)]
