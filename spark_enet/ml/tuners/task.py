"""What a tuner is asked to do, if it is something that we can do faster."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyspark.ml import Pipeline
from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.core.data.folds import WHOLE, Folds, Subset
from spark_enet.core.model.parameters import Parameters
from spark_enet.errors import ConvergenceWarning, InputError
from spark_enet.ml.drop_in import NeedsSpark
from spark_enet.ml.linear_estimator import SHARING_SCANS, GridEstimator
from spark_enet.ml.tuners.metrics import Metric, metric_of
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.metrics import Judged, measured_under, refined, sum_metrics
from spark_enet.results.encoding import Features
from spark_enet.sources.base import Source
from spark_enet.sources.binding import with_source
from spark_enet.sources.columns.roles import Roles

# Of the last stage's params, those that a grid may vary. Each value of the last two takes scans of its own.
TUNED = (*SHARING_SCANS, "fitIntercept", "standardization")
LEAST_SHARE = 1e-12  # of a class in the weight; less is the rounding of a mean


@dataclass(frozen=True)
class Point:
    """One of the grid's, at that `position`: the feature stages, our estimator, and the metric of its models."""

    position: int
    stages: Sequence[Any]
    estimator: GridEstimator[Any]
    metric: Metric
    stage_params: dict[Any, Any]

    def judged(self, model: Parameters, subset: Subset = WHOLE) -> Judged:
        return Judged(model, self.metric.measure, subset, self.metric.nbytes)


@dataclass(frozen=True)
class Folded:
    """The `dataset`; and the same rows as a `frame` with one more `column`, which has their folds, from 0 to `count`.

    Each of the `validated` folds is held out in turn. A foldCol is the dataset's own column.

    A cached frame may lack the dataset's `same_rows`: a split above a shuffle draws other rows once it is cached.
    """

    dataset: DataFrame
    frame: DataFrame
    column: str
    count: int
    validated: Sequence[int]
    same_rows: bool = True

    def rows(self, fold: int, *, held_out: bool) -> DataFrame:
        return self.frame.where(f"{sql.name(self.column)} {'=' if held_out else '!='} {fold}").drop(*self.added)

    @property
    def added(self) -> list[str]:
        return [] if self.column in self.dataset.columns else [self.column]

    def only(self, names: Collection[str]) -> Folded:
        """With those of the dataset's columns, in any letter case."""
        wanted = {name.lower() for name in (*names, self.column)}
        kept = [name for name in self.frame.columns if name.lower() in wanted]
        return replace(self, frame=self.frame.selectExpr(*map(sql.name, kept)))


@dataclass(frozen=True)
class Trial:
    """A point's metric on each validated fold; and its model of each, if those are to be kept."""

    metrics: list[float]
    models: list[Any]

    @property
    def mean(self) -> float:
        return (
            math.fsum(self.metrics) / len(self.metrics) if all(map(math.isfinite, self.metrics)) else sum(self.metrics)
        )


def points_of(estimator: Any, maps: Sequence[dict[Any, Any]], evaluator: Any) -> list[Point]:
    """It raises NeedsSpark for any other estimator, grid or evaluator than ours."""
    is_pipeline = type(estimator) is Pipeline
    *stages, last = (estimator.getStages() or [None]) if is_pipeline else [estimator]
    if not isinstance(last, GridEstimator):
        kind = f"{type(last).__module__}.{type(last).__name__}"
        raise NeedsSpark(f"the {'last stage' if is_pipeline else 'estimator'} is a {kind}")
    if not maps:
        raise NeedsSpark("the grid is empty")
    points = []
    for position, given in enumerate(maps):
        stage_params = {param: value for param, value in given.items() if param.parent != last.uid}
        for param in given:
            is_ours = param.name in TUNED if param.parent == last.uid else param.parent in [each.uid for each in stages]
            if not is_ours:
                raise NeedsSpark(f"the grid varies {param.name}")
        ours = last.copy(given)
        points.append(
            Point(position, [each.copy(given) for each in stages], ours, metric_of(evaluator, ours), stage_params)
        )
    return points


def sharing_scans(points: Sequence[Point]) -> list[list[Point]]:
    groups: dict[str, list[Point]] = {}
    for point in points:
        groups.setdefault(point.estimator._scans_key(), []).append(point)
    return list(groups.values())


def best_of(means: Sequence[float], *, larger_is_better: bool) -> int:
    """The first of the best. Unlike in Spark, a NaN never beats a number."""
    sign = -1 if larger_is_better else 1
    return min(
        range(len(means)), key=lambda at: (math.isnan(means[at]), 0 if math.isnan(means[at]) else sign * means[at])
    )


def measured(
    points: Sequence[Point], models: Sequence[Judged], frame: DataFrame, roles: Roles, features: Features
) -> list[Any]:
    """The models' sums, in a scan of the frame under the evaluator's weight. The points share their scans."""
    estimator, weight = points[0].estimator, points[0].metric.weight
    family, folds = measured_under(estimator._objective().family), Folds(roles.folds, 0) if roles.folds else None

    def work(source: Source) -> list[Any]:
        return measured_by(Scanner(source, folds, family), points[0].metric, models)

    return with_source(work, frame, replace(roles, weight=weight), features, direct=estimator.getDirectRead())


def measured_by(scanner: Scanner, metric: Metric, models: Sequence[Judged]) -> list[Any]:
    """The models' sums, or None for one whose rows are empty."""
    scan = partial(sum_metrics, scanner, stage="validate")
    sums = scan(models)
    if metric.finer_edges is None or any(each is None for each in sums):
        return sums
    return refined(sums, models, metric.finer_edges, scan)


def check_training(metric: Metric, label_mean: float | None, fold: int) -> None:
    if metric.needs_both_classes and label_mean is not None and min(label_mean, 1 - label_mean) < LEAST_SHARE:
        raise _one_class(fold, "training", round(label_mean))


def warn_if_stopped_early(converged: Iterable[bool], fold: int) -> None:
    """Without the user's own maxIter, such a fit would have been an error."""
    if not all(converged):
        message = f"maxIter stopped a fit at fold {fold} before it had converged. Raise maxIter, or leave it unset."
        warnings.warn(ConvergenceWarning(message), stacklevel=2)


def validation_metric(metric: Metric, sums: Any, fold: int) -> float:
    if sums is None:
        raise empty_fold(fold, "validation")
    if metric.needs_both_classes and not (occurs := sums.weights.any(axis=1)).all():
        raise _one_class(fold, "validation", int(occurs[1]))
    return metric.value(sums)


def _one_class(fold: int, kind: str, label: int) -> InputError:
    return InputError(
        f"The {kind} data at fold {fold} has one class only: every label is {label}. The area under ROC needs both. "
        "Use more rows, larger folds, or a foldCol that gives each fold both classes."
    )


def empty_fold(fold: int, kind: str) -> InputError:
    return InputError(f"The {kind} data at fold {fold} is empty. Use more rows or fewer folds, or mend foldCol.")
