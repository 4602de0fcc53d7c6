"""The estimator."""

from pyspark.ml import regression

from spark_enet.ml.drop_in import DropIn
from spark_enet.ml.generalized.model import GeneralizedLinearRegressionModel, SparkGeneralizedLinearRegressionModel
from spark_enet.ml.generalized.params import GeneralizedLinearRegressionParams


class GeneralizedLinearRegression(GeneralizedLinearRegressionParams, DropIn[GeneralizedLinearRegressionModel]):
    """In place of pyspark.ml.regression.GeneralizedLinearRegression: the same fit, in two or three passes.

    Ours are gaussian with the identity link, binomial with the logit, and the log link. Any other link goes to Spark's
    own solver. That is so of gamma and tweedie by default: set link="log" for the one, and linkPower=0 for the other.
    """

    _spark_class = regression.GeneralizedLinearRegression
    _model_class = GeneralizedLinearRegressionModel
    _fitted_by_spark = SparkGeneralizedLinearRegressionModel
