"""The fitted classifier."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyspark.ml import classification
from pyspark.ml.functions import array_to_vector
from pyspark.ml.linalg import DenseMatrix, DenseVector
from pyspark.sql import Column
from pyspark.sql import functions as F

from spark_enet import sql
from spark_enet.core.families.links import Logit
from spark_enet.ml.drop_in import FittedBySpark
from spark_enet.ml.linear_model import LinearModel
from spark_enet.ml.logistic.params import LogisticRegressionParams
from spark_enet.ml.logistic.summary import LogisticRegressionSummary, LogisticRegressionTrainingSummary, log_odds
from spark_enet.ml.prediction import Output, Outputs, mean_of
from spark_enet.ml.spark_models import Imported
from spark_enet.results import document
from spark_enet.results.local_model import LocalModel
from spark_enet.sources.columns.schema import Schema
from spark_enet.store.paths import Place


class SparkLogisticRegressionModel(FittedBySpark, classification.LogisticRegressionModel):
    """One that Spark's own solver fitted."""


class LogisticRegressionModel(
    LinearModel[LogisticRegressionTrainingSummary, LogisticRegressionSummary], LogisticRegressionParams
):
    """What `LogisticRegression.fit` returns. `load` also opens a model that Spark saved."""

    _spark_class = classification.LogisticRegressionModel
    _summary_class = LogisticRegressionTrainingSummary
    _evaluation_class = LogisticRegressionSummary
    _classes = 2

    def _note_schema(self, table: Schema) -> None:
        super()._note_schema(table)
        label = table.find(self.getLabelCol())
        declared = None if label is None else label.declared_levels()
        self._classes = 1 if self.labelMean == 0 and declared != 2 else 2

    @property
    def numClasses(self) -> int:
        """As in Spark, it is 1 if every label was 0, unless the label's metadata declared two classes."""
        return self._classes

    @property
    def coefficientMatrix(self) -> DenseMatrix:
        return DenseMatrix(1, self.numFeatures, self.coefficients.toArray(), isTransposed=True)

    @property
    def interceptVector(self) -> DenseVector:
        return DenseVector([self.intercept])

    @property
    def summary(self) -> LogisticRegressionTrainingSummary:
        """As in Spark, it follows a change of the threshold."""
        found = super().summary
        if self._summary is None or found._model.threshold == self.getThreshold():
            return found
        predictor = self._predictor(replace(found._model, threshold=self.getThreshold()))
        self._summary = self._summary_class(predictor, found._fit, found._dataset)
        return self._summary

    def __repr__(self) -> str:
        return f"{type(self).__name__}: uid={self.uid}, numClasses={self.numClasses}, numFeatures={self.numFeatures}"

    def predictRaw(self, value: Any) -> DenseVector:
        """The log odds of each class, for one vector of features."""
        return DenseVector(self._linear_predictor(value) * np.array([-1.0, 1.0]))

    def predictProbability(self, value: Any) -> DenseVector:
        return DenseVector(Logit().inverse(self.predictRaw(value).toArray()))

    def predict(self, value: Any, offset: float | None = None) -> float:
        """The class, for one vector of features."""
        return float(self._linear_predictor(value, offset) > log_odds(self.getThreshold()))

    def toLocal(self) -> LocalModel:
        """The model on numpy alone. Its `predict` gives the probability of 1, and its `classify` the class."""
        return replace(super().toLocal(), threshold=self.getThreshold())

    def _outputs(self, prediction: str) -> Outputs:
        # As Spark describes its outputs to later stages.
        vector = {"ml_attr": {"num_attrs": self.numClasses}}
        nominal = {"ml_attr": {"type": "nominal", "num_vals": self.numClasses}}
        return {
            self.getRawPredictionCol(): Output(partial(_for_each_class, F.expr), vector),
            self.getProbabilityCol(): Output(partial(_for_each_class, partial(mean_of, "logit")), vector),
            prediction: Output(partial(_class_of, log_odds(self.getThreshold())), nominal),
        }

    def _content(self) -> dict[str, Any]:
        return {**super()._content(), "numClasses": self.numClasses}

    @classmethod
    def _restore(cls, saved: dict[str, Any], place: Place) -> LogisticRegressionModel:
        model = super()._restore(saved, place)
        with document.reading(str(place)):
            model._classes = document.typed(saved["numClasses"], int, "numClasses")
        return model

    def _numbers(self) -> Imported:
        return replace(super()._numbers(), classes=self.numClasses)

    def _for_spark(self) -> tuple[type[Any], dict[str, Any]]:
        """Bounds have no part in a prediction."""
        return self._spark_class, {name: value for name, value in self._given().items() if "Bounds" not in name}

    @classmethod
    def _from_spark(cls, theirs: Any) -> Any:
        if theirs.coefficientMatrix.numRows > 1:
            return SparkLogisticRegressionModel.adopt(theirs)
        model = cls(Imported.of(theirs.coefficients, theirs.intercept, "logit"))
        model._classes = theirs.numClasses
        return model._with_params_of(theirs)


LogisticRegressionModel.register(SparkLogisticRegressionModel)


def _for_each_class(value_of: Callable[[str], Column], eta: str) -> Column:
    return F.when(F.col(eta).isNotNull(), array_to_vector(F.array(value_of(f"(-{eta})"), value_of(eta))))


def _class_of(cut: float, eta: str) -> Column:
    """To Spark SQL a NaN is above every number, and to Spark's model it is not."""
    return F.expr(f"double(nanvl({eta}, double('-inf')) > {sql.number(cut)})")
