"""What all the fitted models share."""

from __future__ import annotations

import os
import warnings
from abc import abstractmethod
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
from pyspark.ml import Model
from pyspark.ml.linalg import DenseVector
from pyspark.ml.util import MLWriter
from pyspark.sql import DataFrame, SparkSession

from spark_enet.errors import AccuracyWarning, InputError, SparkEnetError
from spark_enet.ml.evaluation import Measurement
from spark_enet.ml.params import LinearParams
from spark_enet.ml.persistence import Saveable
from spark_enet.ml.prediction import Output, Outputs, Predictor, mean_of, with_outputs
from spark_enet.ml.spark_models import Imported, active_session, to_spark
from spark_enet.ml.summary import FitSummary
from spark_enet.results import document
from spark_enet.results.document import Conventions
from spark_enet.results.encoding import Features
from spark_enet.results.fit import Fit, from_document, to_document
from spark_enet.results.local_model import LocalModel
from spark_enet.runtime.handles import classic_context
from spark_enet.sources.arrays import ArraySource
from spark_enet.sources.binding import is_dataframe, with_source
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.columns.schema import NUMBER, TEXT, Schema
from spark_enet.sources.delta.source import DeltaSource
from spark_enet.sources.spark.dataframe import schema_of
from spark_enet.store.paths import Place

S = TypeVar("S", bound=FitSummary)
E = TypeVar("E", bound=Measurement)
M = TypeVar("M", bound="LinearModel[Any, Any]")


class LinearModel(LinearParams, Saveable, Model, Generic[S, E]):
    """Its training summary is an S, and `evaluate` gives an E."""

    _summary_class: type[S]
    _evaluation_class: type[E]

    def __init__(self, fit: Fit | Imported) -> None:
        super().__init__()
        self._fit = fit
        self._summary: S | None = None
        self.runRecord: dict[str, Any] | None = None
        self.reading = Conventions()
        self._column_types: dict[str, str] = {}  # of the training rows, for `LocalModel.from_pipeline`

    @classmethod
    def _of(cls: type[M], estimator: LinearParams, fit: Fit, dataset: Any) -> M:
        # With another uid, the model would ignore the param maps that CrossValidator passes to transform.
        model = estimator._copyValues(cls(fit)._resetUid(estimator.uid))
        if fit.tuning is not None:
            model._set(regParam=fit.strength.reg_param, elasticNetParam=fit.strength.elastic_net_param)
        model._note_schema(schema_of(dataset) if is_dataframe(dataset) else Schema([]))
        if isinstance(dataset, ArraySource):
            model.setParams(featuresCol=None, featuresCols=fit.model.features.columns)
            if fit.model.offset and not (model._value("offsetCol") or model._value("exposureCol")):
                model._set(offsetCol=fit.model.offset)
        if fit.diagnostics.reading.reader == "statistics":
            dataset = None
        if isinstance(dataset, DeltaSource):  # the summary measures the rows that were fitted
            dataset = dataset.at(fit.diagnostics.reading.table_version)
        model._summary = cls._summary_class(model._predictor(model.toLocal()), fit, dataset)
        for warning in fit.warnings:
            warnings.warn(warning, stacklevel=5)
        return model

    def _note_schema(self, table: Schema) -> None:
        """Keep what is needed of the training rows' columns."""
        for field in table.fields:
            if field.kind == TEXT:
                self._column_types[field.name] = "string"
            elif field.kind == NUMBER:
                self._column_types[field.name] = "bigint" if field.type_name.endswith("int") else field.type_name

    @property
    def coefficients(self) -> DenseVector:
        return DenseVector(self._fit.model.coefficients.copy())

    @property
    def intercept(self) -> float:
        return self._fit.model.intercept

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
    def summary(self) -> S:
        if isinstance(self._fit, Imported):
            raise SparkEnetError("Spark saved this model, and saves no summary. Use model.evaluate(dataset).")
        return self._summary or self._summary_class(self._predictor(self._fit.model), self._fit, None)

    @property
    def hasSummary(self) -> bool:
        """False once loaded, as in Spark: `summary` then has the fit's figures, but no training data to measure."""
        return self._summary is not None

    def __repr__(self) -> str:
        return f"{type(self).__name__}: uid={self.uid}, numFeatures={self.numFeatures}"

    def _linear_predictor(self, value: Any, offset: float | None = None) -> float:
        """Of one vector of features."""
        return float(self._fit.model.linear_predictor(value.toArray() if hasattr(value, "toArray") else value, offset))

    def predict(self, value: Any, offset: float | None = None) -> float:
        """The prediction for one vector of features, and for that offset if the model has one."""
        return float(self._fit.model._mean_at(np.array(self._linear_predictor(value, offset))))

    def evaluate(self, dataset: Any) -> E:
        predictor = self._predictor(self.toLocal())
        # A wrong column is reported now, and not with a metric.
        with_source(lambda source: None, dataset, predictor.roles, predictor.model.features, direct=False)
        return self._evaluation_class(predictor, dataset)

    def toLocal(self) -> LocalModel:
        """The model on numpy alone, reading the columns that its params now name."""
        roles = self._feature_roles()
        return replace(self._fit.model, features=self._features(roles), offset=roles.offset, exposure=roles.exposure)

    def _features(self, roles: Roles) -> Features:
        fitted = self._fit.model.features
        if roles.vector and (fitted.vector, fitted.columns) == (True, roles.features):
            return fitted
        if roles.vector:
            return Features(roles.features, fitted.names, vector=True, means=fitted.means)
        before = fitted.names if fitted.vector else fitted.columns
        if len(roles.features) != len(before):
            raise InputError(f"featuresCols names {len(roles.features)} columns, but the model has {len(before)}.")
        return fitted.renamed(roles.features)

    def toSQL(self, dialect: str = "spark") -> str:
        return self.toLocal().to_sql(dialect)

    def toSpark(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Spark's own model, which reads the vector `featuresCol` in the order of `featureNames`.

        On Connect it passes through a new folder, `path`, which the cluster must share; by default a temporary one.
        """
        return self._to_spark(active_session(), path)

    def _to_spark(self, spark: SparkSession, path: str | os.PathLike[str] | None) -> Any:
        if self._fit.model.features.fills:
            message = "Spark's model fills no missing value, and predicts NaN for one. Fill them with toLocal().means."
            warnings.warn(AccuracyWarning(message), stacklevel=3)
        if exposure := self._value("exposureCol"):
            raise InputError(
                f"Spark's model takes no exposure. Add the logarithm of {exposure!r} to the table as a column, and "
                "name that with model.setParams(exposureCol=None, offsetCol=...)."
            )
        return to_spark(spark, self.uid, self._numbers(), *self._for_spark(), path)

    def _numbers(self) -> Imported:
        return Imported(self._fit.model, self._fit.scale)

    @abstractmethod
    def _for_spark(self) -> tuple[type[Any], dict[str, Any]]:
        """Spark's class for this model, and the params to give it."""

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
        impute = features.fills and self.getHandleInvalid() == "impute"
        output = self.getPredictionCol() or f"prediction_{self.uid}"  # as in Spark, a summary names its own
        return Predictor(
            model=model,
            roles=replace(roles, impute=impute, offset=model.offset, exposure=model.exposure),
            objective=self._objective(),
            params={param.name: value for param, value in self.extractParamMap().items()} | {"predictionCol": output},
            outputs=self._outputs(output),
        )

    def _outputs(self, prediction: str) -> Outputs:
        """The columns that `transform` adds, of which that is the prediction's name. An empty name adds none."""
        return {prediction: Output(partial(mean_of, self._fit.model.link))}

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return with_outputs(dataset, self.toLocal(), self._outputs(self.getPredictionCol()))

    def _content(self) -> dict[str, Any]:
        origin = {"run": self.runRecord, "reading": asdict(self.reading), "columnTypes": self._column_types}
        if isinstance(self._fit, Imported):
            return {"model": self.toLocal().to_document(), "facts": None, "scale": self._fit.scale, **origin}
        return {**to_document(replace(self._fit, model=self.toLocal())), **origin}

    @classmethod
    def _restore(cls: type[M], saved: dict[str, Any], place: Place) -> M:
        with document.reading(path := str(place)):
            record, scale = saved["run"], None if saved["facts"] else document.typed(saved["scale"], float, "scale")
            reading = document.record(Conventions, saved["reading"])
            types = document.typed(saved["columnTypes"], dict[str, str], "columnTypes")
        model = cls(
            from_document(saved, path) if scale is None else Imported(LocalModel.from_document(saved, path), scale)
        )
        model.runRecord, model.reading, model._column_types = record, reading, types
        return model
