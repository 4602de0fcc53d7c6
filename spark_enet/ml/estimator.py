"""The estimator."""

import threading
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from pyspark.ml import Estimator

from spark_enet.core.model.objective import Strength
from spark_enet.ml.model import SubsampledElasticNetModel
from spark_enet.ml.params import AS_PUBLISHED, ElasticNetParams
from spark_enet.ml.persistence import Saveable
from spark_enet.pipeline import two_step
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.results.fit import Fit
from spark_enet.sources.binding import with_source

E = TypeVar("E", bound="BaseEstimator")


class BaseEstimator(ElasticNetParams, Saveable, Estimator[SubsampledElasticNetModel]):
    @classmethod
    def as_published(cls: type[E], **params: Any) -> E:
        """The paper's estimator: its objective, smooth, sampled with replacement, with none of our additions."""
        return cls(**{**AS_PUBLISHED, **params})

    if TYPE_CHECKING:  # pyspark's annotation admits DataFrames only

        def fit(self, dataset: Any, params: Any = None) -> Any: ...


class SubsampledElasticNet(BaseEstimator):
    """Elastic-net regression from an optimal subsample, in place of pyspark.ml's LinearRegression.

    Params are keyword arguments, and `explainParams()` lists them. `fit` takes a DataFrame, a ParquetSource, a
    DeltaSource or an ArraySource.
    """

    _model_class = SubsampledElasticNetModel

    def _fit(self, dataset: Any) -> SubsampledElasticNetModel:
        return _fit_together([self], dataset)[0]

    def _fits(self, strengths: Sequence[Strength], dataset: Any) -> list[Fit]:
        work = partial(two_step.fit, settings=self._settings(), grid=Grid(strengths))
        return with_source(work, dataset, self._roles(dataset), direct=self.getDirectRead())

    def fitMultiple(self, dataset: Any, paramMaps: Sequence[Any]) -> Iterator[tuple[int, SubsampledElasticNetModel]]:
        """Param maps that differ only in regParam and elasticNetParam share their scans."""
        return _SharedFits([self.copy(paramMap) for paramMap in paramMaps], dataset)


def _fit_together(estimators: Sequence[SubsampledElasticNet], dataset: Any) -> list[SubsampledElasticNetModel]:
    first = estimators[0]
    fits = first._fits([estimator._strength() for estimator in estimators], dataset)
    return [first._model_class._of(*pair, dataset) for pair in zip(estimators, fits, strict=True)]


class _SharedFits(Iterator[tuple[int, SubsampledElasticNetModel]]):
    """CrossValidator draws from this in several threads."""

    def __init__(self, estimators: Sequence[SubsampledElasticNet], dataset: Any) -> None:
        self.estimators, self.dataset, self.lock = estimators, dataset, threading.Lock()
        groups: dict[Any, list[int]] = {}
        for index, estimator in enumerate(estimators):
            groups.setdefault((estimator._settings(), estimator._roles(dataset), estimator.getDirectRead()), []).append(
                index
            )
        self.waiting = list(groups.values())
        self.ready: list[tuple[int, SubsampledElasticNetModel]] = []

    def __next__(self) -> tuple[int, SubsampledElasticNetModel]:
        with self.lock:
            if not self.ready and self.waiting:
                # A group leaves the queue only once fitted, so that after a failure every thread sees the cause.
                models = _fit_together([self.estimators[index] for index in self.waiting[0]], self.dataset)
                self.ready = list(zip(self.waiting.pop(0), models, strict=True))
            if not self.ready:
                raise StopIteration
            return self.ready.pop(0)
