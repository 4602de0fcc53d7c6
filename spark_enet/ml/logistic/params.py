"""Spark's params for logistic regression, with its rules for `threshold` and `thresholds`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

from pyspark.ml.linalg import Matrix

from spark_enet.core.families.generalized import Binomial
from spark_enet.core.model.objective import Objective
from spark_enet.errors import InputError
from spark_enet.ml.drop_in import DropInParams, NeedsSpark
from spark_enet.ml.param_sets import LogisticParams
from spark_enet.pipeline.per_feature import PerFeature
from spark_enet.pipeline.settings import Settings

P = TypeVar("P", bound="LogisticRegressionParams")


class LogisticRegressionParams(LogisticParams, DropInParams):
    def setThreshold(self: P, value: float | None) -> P:
        """Set the probability above which 1 is predicted, and clear thresholds."""
        return self.setParams(threshold=value, thresholds=None)

    def setThresholds(self: P, value: Iterable[float] | None) -> P:
        """Set a divisor of each class's probability, and clear threshold."""
        return self.setParams(thresholds=value, threshold=None)

    def getThreshold(self) -> float:
        """Get threshold; or t1 / (t0 + t1), if the thresholds t0 and t1 are set."""
        threshold, thresholds = self._value("threshold"), self._value("thresholds")
        if thresholds is None:
            return threshold
        if len(thresholds) != 2 or not any(thresholds):
            raise InputError(f"Two classes take two thresholds, of which one is above 0; not {thresholds}.")
        implied = thresholds[1] / sum(thresholds)
        if self.isSet("threshold") and abs(implied - threshold) >= 1e-5:
            raise InputError(f"threshold is {threshold:g}, but thresholds amount to {implied:g}. Set only one of them.")
        return implied

    def getThresholds(self) -> list[float] | None:
        """Get thresholds; or [1 - t, t], if the threshold t is set."""
        if self.isSet("threshold"):
            threshold = self.getThreshold()
            return self._value("thresholds") or [1.0 - threshold, threshold]
        return self._value("thresholds")

    def _family(self) -> Binomial:
        return Binomial(takes_proportions=False)

    def _objective(self) -> Objective:
        return replace(super()._objective(), standardization=self.getStandardization())

    def _settings(self) -> Settings:
        if self.getFamily().lower() == "multinomial":
            raise NeedsSpark("the family is multinomial")
        if len(self._value("thresholds") or ()) > 2:
            raise NeedsSpark("there are thresholds for more than two classes")
        if self.isSet("lowerBoundsOnIntercepts") or self.isSet("upperBoundsOnIntercepts"):
            raise NeedsSpark("the intercept has a bound")
        self.getThreshold()  # it refuses thresholds that contradict each other
        lower, upper = _one_row(self.getLowerBoundsOnCoefficients()), _one_row(self.getUpperBoundsOnCoefficients())
        return replace(super()._settings(), per_feature=PerFeature(lower=lower, upper=upper))


def _one_row(bounds: Matrix | None) -> tuple[float, ...] | None:
    if bounds is not None and bounds.numRows != 1:
        raise NeedsSpark("there are bounds for more than two classes")
    return None if bounds is None else tuple(bounds.toArray()[0].tolist())
