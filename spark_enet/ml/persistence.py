"""Save and load through pyspark.ml's interfaces, with nothing that needs the JVM's own writers."""

import os
import time
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pyspark
from pyspark.ml.param import Param
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import SparkSession

from spark_enet.errors import InputError, without_credentials
from spark_enet.ml.declared_params import DeclaredParams
from spark_enet.results import document
from spark_enet.runtime.handles import running_session
from spark_enet.store.documents import read_model
from spark_enet.store.paths import Place
from spark_enet.store.writing import export_model, write_model
from spark_enet.version import __version__

OWN_FORMAT = "internal"  # Spark's word for it

S = TypeVar("S", bound="Saveable")


def _class_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__name__}"


def place_of(spark: SparkSession | None, path: str | os.PathLike[str]) -> Place:
    """A path that pyarrow reaches needs no session, and none is started for it."""
    return Place.of(spark or running_session(), path)


def _as_json(value: Any) -> Any:
    """A vector or a matrix of bounds becomes lists."""
    if not hasattr(value, "toArray"):
        return value
    return np.vectorize(document.number_to, otypes=[object])(value.toArray()).tolist()


def to_save(params: Mapping[Param, Any]) -> dict[str, Any]:
    """By name. A URL may have credentials in it, which are left out."""
    named = {param.name: _as_json(value) for param, value in params.items()}
    if path := named.get("statisticsPath"):
        named["statisticsPath"] = without_credentials(path)
    return named


class Saveable(DeclaredParams, MLWritable, MLReadable):
    _also_opens: tuple[str, ...] = ()  # other classes whose saved form `load` accepts

    def write(self) -> "Writer":
        return Writer(self)

    @classmethod
    def read(cls: type[S]) -> MLReader[S]:
        return _Reader(cls)

    def _content(self) -> dict[str, Any]:
        """What is saved beside the params."""
        return {}

    @classmethod
    def _restore(cls: type[S], saved: dict[str, Any], place: Place) -> S:
        """Without its params."""
        return cls()

    @classmethod
    def _load(cls: type[S], saved: dict[str, Any], place: Place) -> S:
        instance = cls._restore(saved, place)
        with document.reading(str(place)):
            instance._resetUid(document.typed(saved["uid"], str, "uid"))
            defaults = saved["defaultParamMap"].items()
            instance._setDefault(**{name: instance.getParam(name).typeConverter(value) for name, value in defaults})
            return instance.setParams(**saved["paramMap"])

    def _exporter(self, spark: SparkSession | None, source: str) -> MLWriter:
        raise InputError(f"Only a fitted model can be written as {source!r}.")


class Writer(MLWriter):
    def __init__(self, instance: Saveable) -> None:
        super().__init__()
        self.instance, self.source = instance, OWN_FORMAT

    def format(self, source: str) -> "Writer":
        """ "pmml", or any other format that Spark's own model can be written in."""
        self.source = source
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Replaces MLWriter's, which deletes the old model before it writes the new one."""
        instance, place = self.instance, place_of(self._sparkSession, path)
        if self.source.lower() != OWN_FORMAT:
            return export_model(place, instance._exporter(place.spark, self.source), overwrite=self.shouldOverwrite)
        saved = {
            "class": _class_name(type(instance)),
            "timestamp": round(1000 * time.time()),
            "sparkVersion": pyspark.__version__,
            "packageVersion": __version__,
            "uid": instance.uid,
            "paramMap": to_save(instance._paramMap),
            "defaultParamMap": to_save(instance._defaultParamMap),
            **instance._content(),
        }
        write_model(place, document.dumps(saved), overwrite=self.shouldOverwrite)


class _Reader(MLReader):
    def __init__(self, cls: type[Saveable]) -> None:
        super().__init__()
        self.cls = cls

    def load(self, path: str | os.PathLike[str]) -> Saveable:
        path, place = without_credentials(os.fspath(path)), place_of(self._sparkSession, path)
        saved = document.parse(read_model(place), path, _class_name(self.cls), *self.cls._also_opens)
        return self.cls._load(saved, place)
