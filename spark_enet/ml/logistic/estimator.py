"""The estimator."""

from typing import Any

from pyspark.ml import classification
from pyspark.ml.param.shared import HasWeightCol

from spark_enet.errors import InvalidLabel, TooWide
from spark_enet.ml.drop_in import DropIn, NeedsSpark
from spark_enet.ml.handover import what_spark_lacks
from spark_enet.ml.logistic.model import LogisticRegressionModel, SparkLogisticRegressionModel
from spark_enet.ml.logistic.params import LogisticRegressionParams
from spark_enet.pipeline.sums.fitting import GridOf
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.results.fit import Fit
from spark_enet.sources.base import Source
from spark_enet.sources.binding import is_dataframe
from spark_enet.sources.spark.dataframe import schema_of

MOST_FEATURES = 1000  # beyond this, Hessians cost more than the further passes of Spark's solver, which needs none


class LogisticRegression(LogisticRegressionParams, DropIn[LogisticRegressionModel]):
    """In place of pyspark.ml.classification.LogisticRegression: the same fit, in two or three passes.

    Three or more classes, bounds on the intercept, and more than 1,000 features go to Spark's own solver.
    """

    _spark_class = classification.LogisticRegression
    _model_class = LogisticRegressionModel
    _fitted_by_spark = SparkLogisticRegressionModel

    def _fit_table(self, dataset: Any, grid_of: GridOf) -> list[Fit]:
        label = schema_of(dataset).find(self.getLabelCol()) if is_dataframe(dataset) else None
        if label is not None and (classes := label.declared_levels() or 0) > 2:
            raise NeedsSpark(f"the metadata of {label.name!r} gives it {classes} classes")

        def unless_wide(source: Source) -> Grid:
            width = source.columns.features.width
            if width > MOST_FEATURES and not what_spark_lacks(self._spark_class, self, dataset):
                raise NeedsSpark(f"it has {width:,} features")
            return grid_of(source)

        try:
            return super()._fit_table(dataset, unless_wide)
        except TooWide:
            raise NeedsSpark("it has too many features for a Hessian") from None
        except InvalidLabel as error:
            if error.label < 2 or not error.label.is_integer() or self.getFamily().lower() == "binomial":
                raise
            raise NeedsSpark(f"a label is {error.label:g}, so there are more than two classes") from None


HasWeightCol.register(LogisticRegression)  # or OneVsRest would drop its weights
