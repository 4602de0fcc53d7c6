"""The fitted model."""

from __future__ import annotations

from typing import Any

from pyspark.ml import regression
from pyspark.sql import functions as F

from spark_enet.ml.drop_in import FittedBySpark, NeedsSpark
from spark_enet.ml.generalized.params import GeneralizedLinearRegressionParams
from spark_enet.ml.generalized.summary import (
    GeneralizedLinearRegressionSummary,
    GeneralizedLinearRegressionTrainingSummary,
)
from spark_enet.ml.linear_model import LinearModel
from spark_enet.ml.prediction import Output, Outputs
from spark_enet.ml.spark_models import Imported


class SparkGeneralizedLinearRegressionModel(FittedBySpark, regression.GeneralizedLinearRegressionModel):
    """One that Spark's own solver fitted."""


class GeneralizedLinearRegressionModel(
    LinearModel[GeneralizedLinearRegressionTrainingSummary, GeneralizedLinearRegressionSummary],
    GeneralizedLinearRegressionParams,
):
    """What `GeneralizedLinearRegression.fit` returns. `load` also opens a model that Spark saved."""

    _spark_class = regression.GeneralizedLinearRegressionModel
    _summary_class = GeneralizedLinearRegressionTrainingSummary
    _evaluation_class = GeneralizedLinearRegressionSummary

    def __repr__(self) -> str:
        kind = f"family={self.getFamily()}, link={self._link()}"
        return f"{type(self).__name__}: uid={self.uid}, {kind}, numFeatures={self.numFeatures}"

    def predict(self, value: Any, offset: float | None = 0.0) -> float:
        """The prediction for one vector of features. As in Spark, the offset is zero unless it is given."""
        return super().predict(value, offset)

    def _outputs(self, prediction: str) -> Outputs:
        return {self.getLinkPredictionCol() or "": Output(F.col), **super()._outputs(prediction)}

    def _for_spark(self) -> tuple[type[Any], dict[str, Any]]:
        return self._spark_class, self._given()

    @classmethod
    def _from_spark(cls, theirs: Any) -> Any:
        try:
            link = GeneralizedLinearRegressionParams()._with_params_of(theirs)._family().link.name
        except NeedsSpark:
            return SparkGeneralizedLinearRegressionModel.adopt(theirs)
        return cls(Imported.of(theirs.coefficients, theirs.intercept, link))._with_params_of(theirs)


GeneralizedLinearRegressionModel.register(SparkGeneralizedLinearRegressionModel)
