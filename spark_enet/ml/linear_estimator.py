"""What all the estimators share: a table is fitted by the pipeline, and a grid of penalties shares its scans."""

import json
import threading
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, overload

from pyspark.ml import Estimator

from spark_enet.core.model.objective import Strength
from spark_enet.core.problems.choice import moments_suffice
from spark_enet.ml.linear_model import LinearModel
from spark_enet.ml.params import LinearParams
from spark_enet.ml.persistence import Saveable, to_save
from spark_enet.pipeline import two_step
from spark_enet.pipeline.sums.fitting import GridOf
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.results.fit import Fit
from spark_enet.sources.base import Source
from spark_enet.sources.binding import is_dataframe, with_source
from spark_enet.sources.plans.names import with_names_through_scaler
from spark_enet.sources.spark.dataframe import DataFrameSource

if TYPE_CHECKING:
    from pyspark.ml._typing import ParamMap

M = TypeVar("M", bound=LinearModel[Any, Any])
# Estimators that differ only in these params need the same scans.
SHARING_SCANS = ("regParam", "elasticNetParam", "predictionCol", "threshold", "thresholds")


class LinearEstimator(LinearParams, Saveable, Estimator[M]):
    _fold_column: tuple[str, int] | None = None  # and the number of folds, which a tuner sets on a copy

    if TYPE_CHECKING:  # pyspark's annotation admits DataFrames only

        @overload
        def fit(self, dataset: Any, params: "ParamMap | None" = None) -> M: ...
        @overload
        def fit(self, dataset: Any, params: Sequence["ParamMap"]) -> list[M]: ...
        def fit(self, dataset: Any, params: Any = None) -> Any: ...

    def _fit_table(self, dataset: Any, grid_of: GridOf) -> list[Fit]:
        settings, roles = self._settings(), self._roles(dataset)
        if self._fold_column is not None:
            roles = replace(roles, fold=self._fold_column[0], folds=self._fold_column[1])
        if roles.vector and is_dataframe(dataset):
            dataset = with_names_through_scaler(dataset, roles.features[0])

        def work(source: Source) -> list[Fit]:
            is_limited = settings.refine_passes == 0 and settings.method not in ("auto", "exact")
            rereads = not is_limited and not moments_suffice(settings.objective)
            with source.packed.parsed_once() if rereads and isinstance(source, DataFrameSource) else nullcontext():
                return two_step.fit(source, settings, grid_of(source))

        return with_source(work, dataset, roles, direct=self.getDirectRead())


class GridEstimator(LinearEstimator[M]):
    """One whose penalty is given."""

    _model_class: type[M]

    def _fit(self, dataset: Any) -> M:
        estimator = self._suited_to(dataset)
        return estimator._fit_together([estimator], dataset)[0]

    def fitMultiple(self, dataset: Any, paramMaps: Sequence[Any]) -> Iterator[tuple[int, M]]:
        """Param maps that differ only in regParam and elasticNetParam share their scans."""
        return _SharedFits([self.copy(paramMap)._suited_to(dataset) for paramMap in paramMaps], dataset)

    def _suited_to(self, dataset: Any) -> "GridEstimator[M]":
        return self

    def _scans_key(self) -> str:
        """Equal for estimators that can share their scans."""
        params = to_save(self.extractParamMap())
        return json.dumps({name: params[name] for name in sorted(params) if name not in SHARING_SCANS})

    def _fits(self, strengths: Sequence[Strength], dataset: Any) -> list[Fit]:
        return self._fit_table(dataset, lambda source: Grid(strengths))

    def _fit_together(self, estimators: Sequence["GridEstimator[M]"], dataset: Any) -> list[M]:
        """They share this one's scans."""
        fits = self._fits([estimator._strength() for estimator in estimators], dataset)
        return [estimator._model_of(fit, dataset) for estimator, fit in zip(estimators, fits, strict=True)]

    def _model_of(self, fit: Fit, dataset: Any) -> M:
        return self._model_class._of(self, fit, dataset)


class _SharedFits(Iterator[tuple[int, M]]):
    """CrossValidator draws from this in several threads."""

    def __init__(self, estimators: Sequence[GridEstimator[M]], dataset: Any) -> None:
        self.estimators, self.dataset, self.lock = estimators, dataset, threading.Lock()
        groups: dict[str, list[int]] = {}
        for index, estimator in enumerate(estimators):
            groups.setdefault(estimator._scans_key(), []).append(index)
        self.waiting = list(groups.values())
        self.ready: list[tuple[int, M]] = []

    def __next__(self) -> tuple[int, M]:
        with self.lock:
            if not self.ready and self.waiting:
                # A group leaves the queue only once fitted, so that after a failure every thread sees the cause.
                group = [self.estimators[index] for index in self.waiting[0]]
                models = group[0]._fit_together(group, self.dataset)
                self.ready = list(zip(self.waiting.pop(0), models, strict=True))
            if not self.ready:
                raise StopIteration
            return self.ready.pop(0)
