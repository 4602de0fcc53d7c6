"""The estimator."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar, overload

from pyspark.ml import Estimator

from spark_enet.core.model.objective import Strength
from spark_enet.errors import InputError
from spark_enet.incremental.refit import refit
from spark_enet.ml.declarations import AS_PUBLISHED
from spark_enet.ml.model import SubsampledElasticNetModel
from spark_enet.ml.params import ElasticNetParams
from spark_enet.ml.persistence import Saveable
from spark_enet.ml.statistics import SufficientStatistics
from spark_enet.ml.statistics_fit import fit_statistics, suited_to
from spark_enet.pipeline import two_step
from spark_enet.pipeline.report.fits import with_remarks
from spark_enet.pipeline.sums.fitting import GridOf, NeedsRows, require_sums_suffice, summed
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.results.fit import Fit
from spark_enet.sources.arrays import ArraySource
from spark_enet.sources.base import Source
from spark_enet.sources.binding import with_source

if TYPE_CHECKING:
    from pyspark.ml._typing import ParamMap

E = TypeVar("E", bound="BaseEstimator")


class BaseEstimator(ElasticNetParams, Saveable, Estimator[SubsampledElasticNetModel]):
    @classmethod
    def as_published(cls: type[E], **params: Any) -> E:
        """The paper's estimator: its objective, smooth, sampled with replacement, with none of our additions."""
        return cls(**{**AS_PUBLISHED, **params})

    if TYPE_CHECKING:  # pyspark's annotation admits DataFrames only

        @overload
        def fit(self, dataset: Any, params: "ParamMap | None" = None) -> SubsampledElasticNetModel: ...

        @overload
        def fit(self, dataset: Any, params: Sequence["ParamMap"]) -> list[SubsampledElasticNetModel]: ...

        def fit(self, dataset: Any, params: Any = None) -> Any: ...

    def summarize(self, dataset: Any) -> SufficientStatistics:
        """One scan gives the sums that any least-squares fit of these columns needs. A tuner's are kept by fold."""
        settings, roles = self._settings(), self._roles(dataset)

        def work(source: Source) -> SufficientStatistics:
            sums, from_arrays = summed(source, self._grid(source)), isinstance(dataset, ArraySource)
            return SufficientStatistics._of(sums, source.columns.features, settings.seed, from_arrays=from_arrays)

        with _sums_suffice("Statistics would not serve this estimator"):
            require_sums_suffice(settings, roles)
        return with_source(work, dataset, roles, direct=self.getDirectRead())

    def _grid(self, source: Source) -> Grid:
        return Grid([self._strength()])

    def _fit_table(self, dataset: Any, grid_of: GridOf) -> list[Fit]:
        """From sums where they are given or stored, and otherwise from the rows."""
        settings, roles, direct = self._settings(), self._roles(dataset), self.getDirectRead()
        if isinstance(dataset, SufficientStatistics):
            with _sums_suffice("Statistics cannot give this fit"):
                return fit_statistics(dataset, roles, settings, grid_of)
        notes = []
        if path := self.getStatisticsPath():
            try:
                return refit(dataset, path, roles, settings, grid_of, direct=direct)
            except NeedsRows as reason:
                notes = [f"Stored statistics (statisticsPath) did not serve this fit, since {reason}."]
        fits = with_source(
            lambda source: two_step.fit(source, settings, grid_of(source)), dataset, roles, direct=direct
        )
        return [with_remarks(fit, notes) for fit in fits]


@contextmanager
def _sums_suffice(action: str) -> Iterator[None]:
    try:
        yield
    except NeedsRows as reason:
        raise InputError(f"{action}, since {reason}. Fit the table itself.") from None


class SubsampledElasticNet(BaseEstimator):
    """Elastic-net regression from an optimal subsample, in place of pyspark.ml's LinearRegression.

    Params are keyword arguments, and `explainParams()` lists them. `fit` takes a DataFrame, a ParquetSource, a
    DeltaSource, an ArraySource or SufficientStatistics.
    """

    _model_class = SubsampledElasticNetModel

    def _fit(self, dataset: Any) -> SubsampledElasticNetModel:
        return _fit_together([suited_to(dataset, self)], dataset)[0]

    def _fits(self, strengths: Sequence[Strength], dataset: Any) -> list[Fit]:
        return self._fit_table(dataset, lambda source: Grid(strengths))

    def fitMultiple(self, dataset: Any, paramMaps: Sequence[Any]) -> Iterator[tuple[int, SubsampledElasticNetModel]]:
        """Param maps that differ only in regParam and elasticNetParam share their scans."""
        return _SharedFits([suited_to(dataset, self.copy(paramMap)) for paramMap in paramMaps], dataset)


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
            reading = (estimator._roles(dataset), estimator.getDirectRead(), estimator.getStatisticsPath())
            groups.setdefault((estimator._settings(), reading), []).append(index)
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
