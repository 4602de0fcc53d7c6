"""A model's metrics, with the names and definitions of Spark's GeneralizedLinearRegressionSummary."""

import math
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.core.metrics.likelihood import LIKELIHOODS, sparks_tweedie_excess
from spark_enet.core.metrics.regression import Deviances
from spark_enet.core.model.parameters import Parameters
from spark_enet.errors import InputError, SparkEnetError
from spark_enet.ml.evaluation import Measurement
from spark_enet.ml.generalized.residuals import residual
from spark_enet.ml.summary import FitSummary
from spark_enet.results.display import aligned

MOST_NULL_STEPS = 50
LONGEST_STEP = 2.0  # of the null model's intercept, since Newton's method overshoots an exponential


class GeneralizedLinearRegressionSummary(Measurement):
    """The deviance and the dispersion cost one scan. The AIC costs one more, and the null deviance at least one."""

    @property
    def _family_name(self) -> str:
        return self._predictor.params["family"].lower()

    @property
    def _dispersion_is_known(self) -> bool:
        """As in Spark, tweedie's is estimated even at the variancePower 1."""
        return self._family_name in ("binomial", "poisson")

    @property
    def rank(self) -> int:
        return self._model.features.width + self._predictor.objective.fit_intercept

    @property
    def residualDegreeOfFreedom(self) -> int:
        return self.degreesOfFreedom

    @property
    def residualDegreeOfFreedomNull(self) -> int:
        return self.numInstances - self._predictor.objective.fit_intercept

    @cached_property
    def _sparks_excess(self) -> float:
        power = self._predictor.params["variancePower"]
        is_affected = self._family_name == "tweedie" and 1 < power < 2
        return self._scan(partial(sparks_tweedie_excess, power))[0] if is_affected else 0.0

    @property
    def deviance(self) -> float:
        return super().deviance + self._sparks_excess

    @cached_property
    def nullDeviance(self) -> float:
        """That of the best model with no coefficients. Any offset stays in it, and then Newton's method finds it."""
        (of_model, tally), has_intercept = self._deviances, self._predictor.objective.fit_intercept
        intercept = 0.0
        if has_intercept:
            mean = of_model.label / of_model.weight
            intercept = self._family.null_predictor(mean, of_model.rows) - tally.offset_sum / of_model.weight
        for _ in range(MOST_NULL_STEPS):
            sums, _ = self._scan(Deviances.of, Parameters(np.zeros(self._model.features.width), intercept))
            if not has_intercept or sums.gradient**2 / sums.curvature <= 1e-12 * max(sums.deviance, 1.0):
                break
            intercept -= float(np.clip(sums.gradient / sums.curvature, -LONGEST_STEP, LONGEST_STEP))
        return sums.deviance + self._sparks_excess

    @property
    def dispersion(self) -> float:
        """1, or else the sum of the squared Pearson residuals over their degrees of freedom."""
        if self._dispersion_is_known:
            return 1.0
        return self._deviances[0].pearson / self.degreesOfFreedom if self.degreesOfFreedom else math.nan

    @property
    def _distribution(self) -> str:
        """At the variancePower 0, 1 or 2, tweedie is the gaussian, poisson or gamma family."""
        if self._family_name != "tweedie":
            return self._family_name
        return {0: "gaussian", 1: "poisson", 2: "gamma"}.get(self._predictor.params["variancePower"], "tweedie")

    @cached_property
    def aic(self) -> float:
        if (likelihood := LIKELIHOODS.get(self._distribution)) is None:
            raise SparkEnetError(
                "As in Spark, the tweedie family has no AIC unless variancePower is 0, 1 or 2: its likelihood has no "
                "closed form."
            )
        return likelihood.aic(self._deviances[0], self._scan(likelihood.of_rows)[0]) + 2 * self.rank

    def residuals(self, residualsType: str = "deviance") -> DataFrame:
        """A column of the deviance, pearson, working or response residuals."""
        roles = self._predictor.roles
        y, mu = sql.SPARK.as_double(sql.name(roles.label)), sql.name(self.predictionCol)
        weight = sql.SPARK.as_double(sql.name(roles.weight)) if roles.weight else "1D"
        if (value := residual(residualsType, self._family, y, mu, weight)) is None:
            raise InputError(f"residualsType must be deviance, pearson, working or response; not {residualsType!r}.")
        return self.predictions.selectExpr(f"{value} AS {residualsType}Residuals")


class GeneralizedLinearRegressionTrainingSummary(GeneralizedLinearRegressionSummary, FitSummary):
    """Printing it gives the coefficients' tests and the deviances, as Spark's does. `toText` tells of the fit."""

    solver = "irls"

    @property
    def numIterations(self) -> int:
        return max(self.totalIterations, 1)

    @property
    def coefficientStandardErrors(self) -> list[float]:
        errors = super().coefficientStandardErrors
        if self._dispersion_is_known or self._family.dispersion is None:
            return errors
        return [error * math.sqrt(self.dispersion) for error in errors]

    def __repr__(self) -> str:
        with suppress(SparkEnetError):  # a loaded model has no rows to measure
            return "\n".join(["Coefficients:", *self._tests(), "", *self._deviance_lines()])
        return self.toText()

    def _tests(self) -> list[str]:
        model = self._model
        names, estimates = [*model.feature_names, "(Intercept)"], [*model.coefficients, model.intercept]
        figures = zip(estimates, self.coefficientStandardErrors, self.tValues, self.pValues, strict=False)
        rows = [[name, *(f"{each:.4f}" for each in row)] for name, row in zip(names, figures, strict=False)]
        if self._predictor.objective.fit_intercept:
            rows.insert(0, rows.pop())
        return aligned([["Feature", "Estimate", "Std Error", "T Value", "P Value"], *rows])

    def _deviance_lines(self) -> list[str]:
        return [
            f"(Dispersion parameter for {self._distribution} family taken to be {self.dispersion:.4f})",
            f"    Null deviance: {self.nullDeviance:.4f} on {self.residualDegreeOfFreedomNull} degrees of freedom",
            f"Residual deviance: {self.deviance:.4f} on {self.residualDegreeOfFreedom} degrees of freedom",
            *([f"AIC: {self.aic:.4f}"] if self._distribution in LIKELIHOODS else []),
        ]
