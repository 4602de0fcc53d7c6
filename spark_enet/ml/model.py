"""The fitted model."""

from __future__ import annotations

from typing import Any

from pyspark.ml import regression

from spark_enet.ml.evaluation import Evaluation
from spark_enet.ml.linear_model import LinearModel
from spark_enet.ml.params import ElasticNetParams
from spark_enet.ml.spark_models import jvm_name, read_numbers
from spark_enet.ml.summary import TrainingSummary
from spark_enet.results import document
from spark_enet.store.paths import Place

SPARK_MODEL = jvm_name(regression.LinearRegressionModel)


class SubsampledElasticNetModel(LinearModel[TrainingSummary, Evaluation], ElasticNetParams):
    """What `SubsampledElasticNet.fit` returns. It predicts the label's mean, which for two classes is a probability.

    If the command line made it, `runRecord` is its account of the run, and `reading` says how the file was written.
    """

    _also_opens = (*document.ELASTIC_NET_MODELS, SPARK_MODEL)
    _summary_class = TrainingSummary
    _evaluation_class = Evaluation

    @property
    def scale(self) -> float:
        """The Huber loss's fitted scale; as in Spark, 1 for squared error."""
        return self._fit.scale

    def _for_spark(self) -> tuple[type[Any], dict[str, Any]]:
        params = {param.name: value for param, value in self.extractParamMap().items()}
        link = self._fit.model.link
        if link == "identity" and not self.getOffsetCol():
            return regression.LinearRegressionModel, params
        del params["solver"]
        if self.getFamily() == "tweedie":
            return regression.GeneralizedLinearRegressionModel, {**params, "linkPower": 0.0}
        del params["variancePower"]
        return regression.GeneralizedLinearRegressionModel, {**params, "link": link}

    @classmethod
    def _restore(cls, saved: dict[str, Any], place: Place) -> SubsampledElasticNetModel:
        return cls(read_numbers(place)) if saved["class"] == SPARK_MODEL else super()._restore(saved, place)
