"""From an estimator's params to what the pipeline takes: the settings of a fit, and the roles of its columns."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from spark_enet.core.model.objective import MOST_STEPS, Objective, Strength
from spark_enet.core.problems.choice import family_of
from spark_enet.errors import InputError
from spark_enet.ml.param_sets import FitParams, SharedParams
from spark_enet.pipeline.per_feature import PerFeature
from spark_enet.pipeline.settings import Settings
from spark_enet.sources.arrays import ArraySource
from spark_enet.sources.columns.roles import MOST_FREQUENT, Roles


def _frozen(given: Any, missing: float) -> Any:
    if isinstance(given, dict):
        return tuple((name, missing if each is None else each) for name, each in given.items())
    return tuple(missing if each is None else each for each in given) if isinstance(given, list) else given


class LinearParams(SharedParams):
    """Of any linear model, or of its estimator."""

    def _strength(self) -> Strength:
        return Strength(self.getRegParam(), self._value("elasticNetParam") or 0.0)

    @abstractmethod
    def _objective(self) -> Objective: ...

    def _settings(self) -> Settings:
        return Settings(
            objective=self._objective(),
            method=self.getMethod(),
            pilot_size=self.getPilotSize(),
            sketch_size=self.getSketchSize(),
            sample_memory_mb=self.getSampleMemoryMB(),
            seed=self.getSeed(),
        )

    def _reference(self, categorical: Sequence[str]) -> tuple[tuple[str, str], ...]:
        given = self.getReferenceLevels() or {}
        if isinstance(given, dict):
            return tuple(given.items())
        levels = [given] * len(categorical) if isinstance(given, str) else given
        if len(levels) != len(categorical):
            raise InputError(f"referenceLevels has {len(levels)} levels for the {len(categorical)} categoricalCols.")
        return tuple(zip(categorical, levels, strict=True))

    def _roles(self, dataset: Any = None) -> Roles:
        plain, categorical = self.getFeaturesCols(), tuple(self.getCategoricalCols() or ())
        if isinstance(dataset, ArraySource) and categorical and not plain:
            plain = list(dataset.features.columns)
        roles = self._feature_roles(plain)
        if self.getReferenceLevels() not in (None, MOST_FREQUENT, [], {}) and not categorical:
            raise InputError("referenceLevels names levels of categoricalCols, which is not set. Set it.")
        return replace(roles, reference=self._reference(categorical))

    def _feature_roles(self, plain: Sequence[str] | None = None) -> Roles:
        plain = plain or self.getFeaturesCols()
        if self.getFeaturesCols() and self.isSet("featuresCol") and self.getFeaturesCol() != "features":
            raise InputError("featuresCol and featuresCols are both set. Keep one: a vector column, or plain columns.")
        if self.getCategoricalCols() and not plain:
            raise InputError("categoricalCols names some of featuresCols, which is not set. Set featuresCols.")
        if self._value("offsetCol") and self._value("exposureCol"):
            raise InputError("offsetCol and exposureCol are both set. Keep one: an exposure's logarithm is the offset.")
        return Roles(
            features=tuple(plain or [self.getFeaturesCol()]),
            vector=not plain,
            label=self.getLabelCol(),
            weight=self.getWeightCol() or None,
            categorical=tuple(self.getCategoricalCols() or ()),
            skip_invalid=self.getHandleInvalid() == "skip",
            impute=self.getHandleInvalid() == "impute",
            offset=self._value("offsetCol") or None,
            exposure=self._value("exposureCol") or None,
        )


class ElasticNetParams(FitParams, LinearParams):
    def _objective(self) -> Objective:
        return Objective(
            fit_intercept=self.getFitIntercept(),
            standardization=self.getStandardization(),
            convention=self.getConvention(),
            smoothing=self.getSmoothing(),
            exact_l1=self.getExactL1(),
            max_iter=self.getMaxIter() if self.isSet("maxIter") else MOST_STEPS,
            tol=self.getTol(),
            family=family_of(self.getLoss(), self.getEpsilon(), self.getFamily(), self.getVariancePower()),
        )

    def _per_feature(self) -> PerFeature:
        given = PerFeature(
            factors=_frozen(self.getPenaltyFactors(), 1.0),
            lower=_frozen(self.getLowerBoundsOnCoefficients(), -math.inf),
            upper=_frozen(self.getUpperBoundsOnCoefficients(), math.inf),
        )
        if given.bounded and not self.getExactL1():
            raise InputError("Bounds need exactL1=True: the smooth penalty is not minimised within them.")
        return given

    def _settings(self) -> Settings:
        return replace(
            super()._settings(),
            pilot_from=self.getPilotFrom(),
            replacement=self.getReplacement(),
            uniform_mix=self.getUniformMix(),
            hessian=self.getHessian(),
            score_rank=self.getScoreRank(),
            correction=self.getCorrection(),
            refine_passes=self._given().get("refinePasses"),  # formats 1 to 4 saved a default of 0
            per_feature=self._per_feature(),
        )
