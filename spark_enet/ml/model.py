"""The fitted model."""

from __future__ import annotations

import os
import warnings
from dataclasses import asdict, replace
from typing import Any

from pyspark.ml import Model
from pyspark.ml.linalg import DenseVector
from pyspark.ml.regression import LinearRegressionModel as SparkModel
from pyspark.ml.util import MLWriter
from pyspark.sql import DataFrame, SparkSession

from spark_enet.errors import AccuracyWarning, InputError, SparkEnetError
from spark_enet.ml.evaluation import Evaluation
from spark_enet.ml.params import ElasticNetParams
from spark_enet.ml.persistence import Saveable
from spark_enet.ml.prediction import Predictor, with_predictions
from spark_enet.ml.spark_models import SPARK_MODEL, Imported, active_session, read_numbers, to_spark
from spark_enet.ml.summary import TrainingSummary
from spark_enet.results import document
from spark_enet.results.document import Conventions
from spark_enet.results.encoding import Features
from spark_enet.results.fit import Fit, from_document, to_document
from spark_enet.results.local_model import LocalModel
from spark_enet.runtime.handles import classic_context
from spark_enet.sources.arrays import ArraySource
from spark_enet.sources.binding import with_source
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.delta.source import DeltaSource
from spark_enet.store.paths import Place


class SubsampledElasticNetModel(ElasticNetParams, Saveable, Model):
    """What `SubsampledElasticNet.fit` returns.

    If the command line made it, `runRecord` is its account of the run, and `reading` says how the file was written.
    """

    _also_opens = (*document.MODELS, SPARK_MODEL)
    _summary_class = TrainingSummary

    def __init__(self, fit: Fit | Imported) -> None:
        super().__init__()
        self._fit = fit
        self._summary: TrainingSummary | None = None
        self.runRecord: dict[str, Any] | None = None
        self.reading = Conventions()

    @classmethod
    def _of(cls, estimator: ElasticNetParams, fit: Fit, dataset: Any) -> SubsampledElasticNetModel:
        # With another uid, the model would ignore the param maps that CrossValidator passes to transform.
        model = estimator._copyValues(cls(fit)._resetUid(estimator.uid))
        if fit.tuning is not None:
            model.setParams(regParam=fit.strength.reg_param, elasticNetParam=fit.strength.elastic_net_param)
        if isinstance(dataset, ArraySource):
            model.setParams(featuresCol=None, featuresCols=fit.model.features.columns)
        if fit.diagnostics.reading.reader == "statistics":
            dataset = None
        if isinstance(dataset, DeltaSource):  # the summary measures the rows that were fitted
            dataset = dataset.at(fit.diagnostics.reading.table_version)
        model._summary = cls._summary_class(model._predictor(model.toLocal()), fit, dataset)
        for warning in fit.warnings:
            warnings.warn(warning, stacklevel=5)
        return model

    @property
    def coefficients(self) -> DenseVector:
        return DenseVector(self._fit.model.coefficients.copy())

    @property
    def intercept(self) -> float:
        return self._fit.model.intercept

    @property
    def scale(self) -> float:
        """The Huber loss's fitted scale; as in Spark, 1 for squared error."""
        return self._fit.scale

    @property
    def labelMean(self) -> float | None:
        """In the training rows, if it is known."""
        return None if isinstance(self._fit, Imported) else self._fit.diagnostics.table.label_mean

    @property
    def featureNames(self) -> list[str]:
        return self._fit.model.feature_names

    @property
    def numFeatures(self) -> int:
        return self._fit.model.features.width

    @property
    def summary(self) -> TrainingSummary:
        if isinstance(self._fit, Imported):
            raise SparkEnetError("Spark saved this model, and saves no summary. Use model.evaluate(dataset).")
        return self._summary or self._summary_class(self._predictor(self._fit.model), self._fit, None)

    @property
    def hasSummary(self) -> bool:
        """False once loaded, as in Spark: `summary` then has the fit's figures, but no training data to measure."""
        return self._summary is not None

    def __repr__(self) -> str:
        return f"{type(self).__name__}: uid={self.uid}, numFeatures={self.numFeatures}"

    def predict(self, value: Any) -> float:
        """The prediction for one vector of features."""
        return float(self._fit.model.predict(value.toArray() if hasattr(value, "toArray") else value))

    def evaluate(self, dataset: Any) -> Evaluation:
        predictor = self._predictor(self.toLocal())
        # A wrong column is reported now, and not with a metric.
        with_source(lambda source: None, dataset, predictor.roles, predictor.model.features, direct=False)
        return Evaluation(predictor, dataset)

    def toLocal(self) -> LocalModel:
        """The model on numpy alone, reading the columns that featuresCol or featuresCols now name."""
        model, roles = self._fit.model, self._feature_roles()
        fitted = model.features
        if roles.vector and (fitted.vector, fitted.columns) == (True, roles.features):
            return model
        if roles.vector:
            return replace(model, features=Features(roles.features, fitted.names, vector=True, means=fitted.means))
        before = fitted.names if fitted.vector else fitted.columns
        if len(roles.features) != len(before):
            raise InputError(f"featuresCols names {len(roles.features)} columns, but the model has {len(before)}.")
        return replace(model, features=fitted.renamed(roles.features))

    def toSQL(self, dialect: str = "spark") -> str:
        return self.toLocal().to_sql(dialect)

    def toSpark(self, path: str | os.PathLike[str] | None = None) -> SparkModel:
        """Spark's own model, which reads the vector `featuresCol` in the order of `featureNames`.

        On Connect it passes through a new folder, `path`, which the cluster must share; by default a temporary one.
        """
        return self._to_spark(active_session(), path)

    def _to_spark(self, spark: SparkSession, path: str | os.PathLike[str] | None) -> SparkModel:
        if self._fit.model.features.fills:
            message = "Spark's model fills no missing value, and predicts NaN for one. Fill them with toLocal().means."
            warnings.warn(AccuracyWarning(message), stacklevel=3)
        params = {param.name: value for param, value in self.extractParamMap().items()}
        return to_spark(spark, self.uid, Imported(self._fit.model, self.scale), params, path)

    def _exporter(self, spark: SparkSession | None, source: str) -> MLWriter:
        if classic_context(spark := spark or active_session()) is None:
            raise InputError(
                f"Spark writes {source!r} only on classic Spark, not on Connect. Save the model, and export it there."
            )
        return self._to_spark(spark, None).write().format(source)

    def _predictor(self, model: LocalModel) -> Predictor:
        features, skip = model.features, self.getHandleInvalid() == "skip"
        label, weight = self.getLabelCol(), self.getWeightCol() or None
        roles = Roles(features.columns, features.vector, label, weight, tuple(features.levels), skip_invalid=skip)
        roles = replace(roles, impute=features.fills and self.getHandleInvalid() == "impute")
        output = self.getPredictionCol() or f"prediction_{self.uid}"  # as in Spark, a summary names its own
        return Predictor(
            model,
            roles,
            self.getFitIntercept(),
            self.getFeaturesCol(),
            output,
            self.getConvention(),
            self.getDirectRead(),
            self._family(),
        )

    def _transform(self, dataset: DataFrame) -> DataFrame:
        output = self.getPredictionCol()
        return with_predictions(dataset, self.toLocal(), output) if output else dataset

    def _content(self) -> dict[str, Any]:
        origin = {"run": self.runRecord, "reading": asdict(self.reading)}
        if isinstance(self._fit, Imported):
            return {"model": self.toLocal().to_document(), "facts": None, "scale": self.scale, **origin}
        return {**to_document(replace(self._fit, model=self.toLocal())), **origin}

    @classmethod
    def _restore(cls, saved: dict[str, Any], place: Place) -> SubsampledElasticNetModel:
        if saved["class"] == SPARK_MODEL:
            return cls(read_numbers(place))
        with document.reading(path := str(place)):
            record, scale = saved["run"], None if saved["facts"] else document.typed(saved["scale"], float, "scale")
            reading = document.record(Conventions, saved["reading"])
        model = cls(
            from_document(saved, path) if scale is None else Imported(LocalModel.from_document(saved, path), scale)
        )
        model.runRecord, model.reading = record, reading
        return model
