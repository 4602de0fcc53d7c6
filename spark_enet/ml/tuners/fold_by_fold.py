"""Tuning a Pipeline. Each fold has feature stages of its own, and so scans of its own, which its penalties share."""

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyspark.ml import Estimator, Pipeline, PipelineModel, feature
from pyspark.sql import DataFrame

from spark_enet.core.model.parameters import Parameters
from spark_enet.errors import logger
from spark_enet.ml.tuners.task import (
    Folded,
    Point,
    Trial,
    best_of,
    check_training,
    measured,
    sharing_scans,
    validation_metric,
    warn_if_stopped_early,
)
from spark_enet.runtime.session import in_this_threads_name, named_stage, persisted

# Stages that read no column but their inputCol or inputCols.
_OF_THEIR_INPUTS = (
    feature.StringIndexer,
    feature.OneHotEncoder,
    feature.Imputer,
    feature.VectorAssembler,
    feature.StandardScaler,
    feature.MinMaxScaler,
    feature.MaxAbsScaler,
    feature.RobustScaler,
    feature.QuantileDiscretizer,
    feature.Bucketizer,
)


@dataclass(frozen=True)
class FoldByFold:
    """The stages are fitted to `for_stages`: the same rows and folds, in a cache that may have fewer columns."""

    points: Sequence[Point]
    folded: Folded
    for_stages: Folded
    is_pipeline: bool
    keeps_models: bool

    def tune(self, *, larger_is_better: bool, parallelism: int) -> tuple[list[Trial], Any]:
        """Each point's trial, and the best one's model of the whole dataset, if the folds have the same rows."""
        validated = self.folded.validated
        if parallelism > 1:
            with ThreadPoolExecutor(parallelism) as pool:
                by_fold = list(
                    pool.map(in_this_threads_name(self.folded.frame.sparkSession, self._validate), validated)
                )
        else:
            by_fold = [self._validate(fold) for fold in validated]
        trials = [
            Trial([each[at][0] for each in by_fold], [each[at][1] for each in by_fold if self.keeps_models])
            for at in range(len(self.points))
        ]
        best = best_of([each.mean for each in trials], larger_is_better=larger_is_better)
        return trials, self._refit(self.points[best]) if self.folded.same_rows else None

    def _validate(self, fold: int) -> dict[int, tuple[float, Any]]:
        """By position, each point's metric and model."""
        logger.info("fold %d of %d ...", self.folded.validated.index(fold) + 1, len(self.folded.validated))
        found = {}
        for alike in _with_the_same_stages(self.points):
            stages = _fitted(alike[0].stages, self.for_stages.rows(fold, held_out=False))
            training, held_out = (stages.transform(self.folded.rows(fold, held_out=side)) for side in (False, True))
            for group in sharing_scans(alike):
                estimator = group[0].estimator
                fits = estimator._fits([point.estimator._strength() for point in group], training)
                check_training(group[0].metric, fits[0].diagnostics.table.label_mean, fold)
                warn_if_stopped_early((fit.diagnostics.solver.converged for fit in fits), fold)
                models = [
                    point.judged(Parameters(fit.model.coefficients, fit.model.intercept))
                    for point, fit in zip(group, fits, strict=True)
                ]
                sums = measured(group, models, held_out, estimator._roles(), fits[0].model.features)
                for point, fit, each in zip(group, fits, sums, strict=True):
                    model = (
                        self._joined(stages, point.estimator._model_of(fit, training)) if self.keeps_models else None
                    )
                    found[point.position] = validation_metric(point.metric, each, fold), model
        return found

    def _refit(self, best: Point) -> Any:
        logger.info("fitting the best to every row ...")
        stages = _fitted(best.stages, self.for_stages.frame.drop(*self.folded.added))
        return self._joined(stages, best.estimator.fit(stages.transform(self.folded.dataset)))

    def _joined(self, stages: PipelineModel, model: Any) -> Any:
        return PipelineModel([*stages.stages, model]) if self.is_pipeline else model


def _with_the_same_stages(points: Sequence[Point]) -> Iterator[list[Point]]:
    """A param's value may be a list, so they are compared and not hashed."""
    left = list(points)
    while left:
        yield (alike := [point for point in left if point.stage_params == left[0].stage_params])
        left = [point for point in left if not any(point is each for each in alike)]


def _fitted(stages: Sequence[Any], rows: DataFrame) -> PipelineModel:
    with named_stage(rows.sparkSession, "feature stages"):
        return Pipeline(stages=list(stages)).fit(rows)


@contextmanager
def cached_for_stages(points: Sequence[Point], folded: Folded) -> Iterator[Folded]:
    """The folds, with only the columns that fitting the stages reads, as far as that can be told."""
    names: set[str] = set()
    for stages in (point.stages for point in points):
        last = max((at for at, stage in enumerate(stages) if isinstance(stage, Estimator)), default=-1)
        for stage in stages[: last + 1]:
            names.update(_inputs(stage) if type(stage) in _OF_THEIR_INPUTS else folded.dataset.columns)
    if not names:
        yield folded
        return
    is_plain = not any(re.search("[.`]", name) for name in names)  # else a name may be a struct's field, or quoted
    narrow = folded.only(names if is_plain else folded.dataset.columns)
    with persisted(narrow.frame):
        yield narrow


def _inputs(stage: Any) -> list[str]:
    has_many = stage.hasParam("inputCols") and stage.isDefined("inputCols")
    return stage.getInputCols() if has_many else [stage.getInputCol()]
