"""The estimator."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from spark_enet.errors import InputError
from spark_enet.incremental.refit import refit
from spark_enet.ml.declarations import AS_PUBLISHED
from spark_enet.ml.linear_estimator import GridEstimator, LinearEstimator
from spark_enet.ml.model import SubsampledElasticNetModel
from spark_enet.ml.params import ElasticNetParams
from spark_enet.ml.statistics import SufficientStatistics
from spark_enet.ml.statistics_fit import fit_statistics, suited_to
from spark_enet.pipeline.report.fits import with_remarks
from spark_enet.pipeline.sums.fitting import GridOf, NeedsRows, require_sums_suffice, summed
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.results.fit import Fit
from spark_enet.sources.arrays import ArraySource
from spark_enet.sources.base import Source
from spark_enet.sources.binding import with_source

E = TypeVar("E", bound="BaseEstimator")


class BaseEstimator(ElasticNetParams, LinearEstimator[SubsampledElasticNetModel]):
    @classmethod
    def as_published(cls: type[E], **params: Any) -> E:
        """The paper's estimator: its objective, smooth, sampled with replacement, with none of our additions."""
        return cls(**{**AS_PUBLISHED, **params})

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
        return [with_remarks(fit, notes) for fit in super()._fit_table(dataset, grid_of)]


@contextmanager
def _sums_suffice(action: str) -> Iterator[None]:
    try:
        yield
    except NeedsRows as reason:
        raise InputError(f"{action}, since {reason}. Fit the table itself.") from None


class SubsampledElasticNet(BaseEstimator, GridEstimator[SubsampledElasticNetModel]):
    """Elastic-net regression from an optimal subsample, in place of pyspark.ml's LinearRegression.

    Params are keyword arguments, and `explainParams()` lists them. `fit` takes a DataFrame, a ParquetSource, a
    DeltaSource, an ArraySource or SufficientStatistics.
    """

    _model_class = SubsampledElasticNetModel

    def _suited_to(self, dataset: Any) -> "SubsampledElasticNet":
        return suited_to(dataset, self)
