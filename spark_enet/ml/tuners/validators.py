"""Spark's two tuners, with Spark's folds, metrics and model classes, in far fewer passes."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pyspark.ml import Pipeline, tuning
from pyspark.ml.util import MLReader, MLWriter
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_enet import sql
from spark_enet.errors import AccuracyWarning, InputError, NotConverged, TooWide, logger, reason_of
from spark_enet.ml.drop_in import NeedsSpark
from spark_enet.ml.tuners.fold_by_fold import FoldByFold, cached_for_stages
from spark_enet.ml.tuners.shared_scans import can_share_scans, takes_one_scan, tune_together
from spark_enet.ml.tuners.task import Folded, Point, Trial, best_of, empty_fold, points_of
from spark_enet.runtime.session import named_stage, persisted
from spark_enet.sources.binding import is_dataframe
from spark_enet.sources.columns.schema import NUMBER
from spark_enet.sources.direct import is_read_directly
from spark_enet.sources.spark.dataframe import schema_of
from spark_enet.sources.spark.packed_frame import draws_by_shuffled_position


class _Validator(tuning._ValidatorParams):
    """After a fit, `fallbackReason` says why Spark's own loop ran; or it is None. The fit's model has it too."""

    _spark_class: ClassVar[type[Any]]
    fallbackReason: str | None = None

    @abstractmethod
    def _folded(self, dataset: DataFrame, column: str) -> Folded:
        """With Spark's folds in that new column."""

    @abstractmethod
    def _result(self, best: Any, trials: Sequence[Trial]) -> Any:
        """Spark's own model class."""

    def _fit(self, dataset: DataFrame) -> Any:
        if not is_dataframe(dataset):
            raise InputError(
                f"{type(self).__name__} takes a DataFrame, not a {type(dataset).__name__}. SubsampledElasticNetCV "
                "tunes on any source."
            )
        try:
            points = points_of(self.getEstimator(), self.getEstimatorParamMaps(), self.getEvaluator())
            trials, best = self._tune(points, self._folded(dataset, sql.unused_prefix("_fold", dataset.columns)))
            if best is None:  # now that the cache is gone, since Spark would read it in the dataset's place
                best = self._fit_best(dataset, [trial.mean for trial in trials])
            model, reason = self._copyValues(self._result(best, trials)), None
        except (NeedsSpark, NotConverged, TooWide) as cause:
            model, reason = None, reason_of(cause).partition(". ")[0]
        if model is None:
            logger.warning("Spark's own loop tunes this, since %s.", reason)
            model = self._by_spark(dataset)
        if all(map(math.isnan, _metrics_of(model))):
            warnings.warn(AccuracyWarning("Every metric is NaN, so the grid's first point was taken."), stacklevel=3)
        self.fallbackReason = model.fallbackReason = reason
        return model

    def _tune(self, points: Sequence[Point], folded: Folded) -> tuple[list[Trial], Any]:
        is_pipeline = isinstance(self.getEstimator(), Pipeline)
        larger_is_better, keeps_models = self.getEvaluator().isLargerBetter(), self.getOrDefault("collectSubModels")
        shares_scans = not is_pipeline and can_share_scans(points[0])
        with ExitStack() as stack:
            for_stages = folded
            is_shuffled = draws_by_shuffled_position(folded.only([]).frame)
            if is_shuffled or not (shares_scans and takes_one_scan(points)):
                steady = _steady(points, folded, every_column=is_pipeline or is_shuffled)
                folded, for_stages = stack.enter_context(steady)
            if shares_scans:
                return tune_together(points, folded, larger_is_better=larger_is_better, keeps_models=keeps_models)
            self._check_folds(for_stages)
            loop = FoldByFold(points, folded, for_stages, is_pipeline, keeps_models)
            return loop.tune(larger_is_better=larger_is_better, parallelism=self.getOrDefault("parallelism"))

    def _check_folds(self, folded: Folded) -> None:
        """Where no scan of ours reads them."""

    def _by_spark(self, dataset: DataFrame) -> Any:
        """If a NaN has won there, the best of the others is fitted in its place."""
        model = self._spark_class._fit(self, dataset)
        if any(map(math.isnan, metrics := _metrics_of(model))):
            model.bestModel = self._fit_best(dataset, metrics)
        return model

    def _fit_best(self, dataset: DataFrame, metrics: Sequence[float]) -> Any:
        best = best_of(metrics, larger_is_better=self.getEvaluator().isLargerBetter())
        return self.getEstimator().fit(dataset, self.getEstimatorParamMaps()[best])

    def write(self) -> MLWriter:
        """It is saved as Spark's own class, whose reader takes any other name for another format."""
        return _as(self._spark_class, self).write()

    @classmethod
    def read(cls) -> MLReader[Any]:
        return _Reader(cls)


class _Reader(MLReader[Any]):
    def __init__(self, kind: type[_Validator]) -> None:
        super().__init__()
        self.kind = kind

    def load(self, path: str) -> Any:
        return _as(self.kind, self.kind._spark_class.read().session(self.sparkSession).load(path))


def _as(kind: type[Any], tuner: Any) -> Any:
    return tuner._copyValues(kind()._resetUid(tuner.uid))


def _metrics_of(model: Any) -> list[float]:
    return model.avgMetrics if isinstance(model, tuning.CrossValidatorModel) else model.validationMetrics


@contextmanager
def _steady(points: Sequence[Point], folded: Folded, *, every_column: bool) -> Iterator[tuple[Folded, Folded]]:
    """The folds for our scans, and those for the feature stages. Every job must see the same ones.

    Files that are read directly always give the same. Rows that Spark computes are cached, as its own loop caches them.
    Above a shuffle, only such a cache of `every_column` has the partitions by which Spark draws its folds.
    """
    if points[0].estimator.getDirectRead() and is_read_directly(folded.frame, folded.column):
        with cached_for_stages(points, folded) as for_stages:
            yield folded, for_stages
    else:
        roles = points[0].estimator._roles()
        needed = [*roles.features, *roles.scalars, *filter(None, [points[0].metric.weight])]
        same_rows = not draws_by_shuffled_position(folded.dataset.select("*"))
        folded = replace(folded.only(folded.dataset.columns if every_column else needed), same_rows=same_rows)
        with persisted(folded.frame):
            yield folded, folded


def _by_rand(dataset: DataFrame, column: str, seed: int, bounds: Sequence[float]) -> DataFrame:
    """A row's fold is the number of those ascending bounds that its rand(seed) reaches."""
    branches = " ".join(f"WHEN {column} < {sql.number(bound)} THEN {fold}" for fold, bound in enumerate(bounds))
    drawn = dataset.select("*", F.rand(seed).alias(column))
    return drawn.withColumn(column, F.expr(f"CASE {branches} ELSE {len(bounds)} END"))


class CrossValidator(_Validator, tuning.CrossValidator):  # type: ignore[misc]
    """In place of pyspark.ml.tuning.CrossValidator. With the same seed it has the same folds, metrics and choice.

    It is fast for our estimators, alone or as a Pipeline's last stage. Anything else runs Spark's own loop, and
    `fallbackReason` then says why.
    """

    _spark_class = tuning.CrossValidator

    def _folded(self, dataset: DataFrame, column: str) -> Folded:
        count = self.getNumFolds()
        if count < 2:
            raise InputError(f"numFolds must be at least 2, not {count}.")
        if self.getFoldCol():
            column, frame = schema_of(dataset).require(self.getFoldCol(), "foldCol", NUMBER).name, dataset
        else:
            frame = _by_rand(dataset, column, self.getSeed(), [fold * (1.0 / count) for fold in range(1, count)])
        return Folded(dataset, frame, column, count, range(count))

    def _check_folds(self, folded: Folded) -> None:
        if not self.getFoldCol():
            return
        with named_stage(folded.frame.sparkSession, "check the folds"):
            found = {
                row[0] for row in folded.frame.selectExpr(sql.name(folded.column)).distinct().head(folded.count + 1)
            }
        if stray := found - set(folded.validated):
            raise InputError(
                f"The fold column {self.getFoldCol()!r} holds {stray.pop()}. With numFolds={folded.count} it must hold "
                f"whole numbers from 0 to {folded.count - 1}."
            )
        if absent := set(folded.validated) - found:
            raise empty_fold(min(absent), "validation")

    def _result(self, best: Any, trials: Sequence[Trial]) -> tuning.CrossValidatorModel:
        by_fold = [list(models) for models in zip(*(trial.models for trial in trials), strict=True)]
        spreads = [float(np.std(trial.metrics)) for trial in trials]
        return tuning.CrossValidatorModel(best, [trial.mean for trial in trials], by_fold or None, spreads)


class TrainValidationSplit(_Validator, tuning.TrainValidationSplit):  # type: ignore[misc]
    """In place of pyspark.ml.tuning.TrainValidationSplit, as CrossValidator is in place of Spark's."""

    _spark_class = tuning.TrainValidationSplit

    def _folded(self, dataset: DataFrame, column: str) -> Folded:
        return Folded(dataset, _by_rand(dataset, column, self.getSeed(), [self.getTrainRatio()]), column, 2, [1])

    def _result(self, best: Any, trials: Sequence[Trial]) -> tuning.TrainValidationSplitModel:
        models = [model for trial in trials for model in trial.models]
        return tuning.TrainValidationSplitModel(best, [trial.mean for trial in trials], models or None)
