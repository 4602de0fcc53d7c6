"""Elastic-net regression on Spark by optimal subsampling.

Names are imported on first use, so that serving and executors load neither pyspark.ml nor a JVM.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from spark_enet import snapshot
from spark_enet.errors import AccuracyWarning, ConvergenceWarning, InputError, SparkEnetError
from spark_enet.version import __version__

if TYPE_CHECKING:
    from spark_enet.files.opening import read_table
    from spark_enet.ml.estimator import SubsampledElasticNet
    from spark_enet.ml.generalized.estimator import GeneralizedLinearRegression
    from spark_enet.ml.generalized.model import GeneralizedLinearRegressionModel
    from spark_enet.ml.linear_regression import LinearRegression, LinearRegressionModel
    from spark_enet.ml.logistic.estimator import LogisticRegression
    from spark_enet.ml.logistic.model import LogisticRegressionModel
    from spark_enet.ml.model import SubsampledElasticNetModel
    from spark_enet.ml.statistics import SufficientStatistics
    from spark_enet.ml.tuners.validators import CrossValidator, TrainValidationSplit
    from spark_enet.ml.tuning import SubsampledElasticNetCV
    from spark_enet.results.local_model import LocalModel
    from spark_enet.results.sketch import Sketch
    from spark_enet.sources.arrays import ArraySource
    from spark_enet.sources.delta.source import DeltaSource
    from spark_enet.sources.parquet.source import ParquetSource
    from spark_enet.sources.simulated import simulated_frame

snapshot.running()  # now, before an upgrade can replace the files

_HOMES = {
    "ArraySource": "sources.arrays",
    "CrossValidator": "ml.tuners.validators",
    "DeltaSource": "sources.delta.source",
    "GeneralizedLinearRegression": "ml.generalized.estimator",
    "GeneralizedLinearRegressionModel": "ml.generalized.model",
    "LinearRegression": "ml.linear_regression",
    "LinearRegressionModel": "ml.linear_regression",
    "LocalModel": "results.local_model",
    "LogisticRegression": "ml.logistic.estimator",
    "LogisticRegressionModel": "ml.logistic.model",
    "ParquetSource": "sources.parquet.source",
    "Sketch": "results.sketch",
    "SubsampledElasticNet": "ml.estimator",
    "SubsampledElasticNetCV": "ml.tuning",
    "SubsampledElasticNetModel": "ml.model",
    "SufficientStatistics": "ml.statistics",
    "TrainValidationSplit": "ml.tuners.validators",
    "read_table": "files.opening",
    "simulated_frame": "sources.simulated",
}
__all__ = [
    "AccuracyWarning",
    "ArraySource",
    "ConvergenceWarning",
    "CrossValidator",
    "DeltaSource",
    "GeneralizedLinearRegression",
    "GeneralizedLinearRegressionModel",
    "InputError",
    "LinearRegression",
    "LinearRegressionModel",
    "LocalModel",
    "LogisticRegression",
    "LogisticRegressionModel",
    "ParquetSource",
    "Sketch",
    "SparkEnetError",
    "SubsampledElasticNet",
    "SubsampledElasticNetCV",
    "SubsampledElasticNetModel",
    "SufficientStatistics",
    "TrainValidationSplit",
    "read_table",
    "simulated_frame",
]

if not TYPE_CHECKING:  # a type checker sees the imports above, and so can tell a wrong name

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'spark_enet' has no attribute {name!r}")
        return getattr(import_module(f"spark_enet.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
