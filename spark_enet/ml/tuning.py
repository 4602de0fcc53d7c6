"""The estimator that chooses its own penalty."""

from dataclasses import replace
from typing import Any

from pyspark.ml.param import Param

from spark_enet.errors import InputError
from spark_enet.ml.estimator import BaseEstimator
from spark_enet.ml.model import SubsampledElasticNetModel
from spark_enet.ml.param_sets import TuningParams
from spark_enet.ml.statistics_fit import suited_to
from spark_enet.pipeline.tuning.crossval import CrossValidation
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.pipeline.tuning.search import Search
from spark_enet.sources.base import Source
from spark_enet.sources.columns.roles import Roles

DEFAULT_MIXES = (0.1, 0.5, 1.0)


class SubsampledElasticNetCV(TuningParams, BaseEstimator):
    """SubsampledElasticNet with regParam and elasticNetParam chosen by K-fold cross-validation, at no further scan.

    Setting regParam or elasticNetParam holds it fixed. The model carries the choice as its own params, and the
    curve and the coefficient path as `summary.tuning`.
    """

    def _fit(self, dataset: Any) -> SubsampledElasticNetModel:
        tuner = suited_to(dataset, self)
        tuner._search()  # it refuses params that contradict each other
        [fit] = tuner._fit_table(dataset, tuner._grid)
        return SubsampledElasticNetModel._of(tuner, fit, dataset)

    def _roles(self, dataset: Any = None) -> Roles:
        return replace(super()._roles(dataset), fold=self.getFoldCol() or None, folds=self.getNumFolds())

    def _grid(self, source: Source) -> Grid:
        return CrossValidation(self._search(), self._settings(), source)

    def _search(self) -> Search:
        mixes = self._tried(self.elasticNetParam, self.elasticNetParams)
        strengths = self._tried(self.regParam, self.regParams)
        return Search(
            elastic_net_params=mixes or DEFAULT_MIXES,
            reg_params=strengths,
            path_length=self.getPathLength(),
            path_ratio=self.getPathRatio(),
            folds=self.getNumFolds(),
            rule=self.getSelectionRule(),
            open_ended=strengths is None and not self.isSet(self.pathRatio) and self.getPathLength() > 1,
        )

    def _tried(self, fixed: Param[float], listed: Param[list[float]]) -> list[float] | None:
        if self.isSet(fixed) and self.isSet(listed):
            raise InputError(
                f"{fixed.name} and {listed.name} are both set. Keep one: a fixed value, or the values to try."
            )
        return [self.getOrDefault(fixed)] if self.isSet(fixed) else self._value(listed.name)
