"""A saved model or estimator is one line of JSON: Spark's own metadata, with our fields beside it."""

import json
import math
import types
import typing
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from spark_enet.errors import InputError
from spark_enet.results.encoding import Features
from spark_enet.results.stage_input import NUMBER, StageInput

FORMAT_VERSION = 5
OTHER_NUMBERS = ""  # among the columns' types, the key for any column of numbers that is not named
ELASTIC_NET_MODELS = (
    "spark_enet.ml.model.SubsampledElasticNetModel",
    "spark_enet.ml.linear_regression.LinearRegressionModel",
)
LOCAL_MODEL = "spark_enet.LocalModel"
MODELS = (
    LOCAL_MODEL,
    *ELASTIC_NET_MODELS,
    "spark_enet.ml.logistic.model.LogisticRegressionModel",
    "spark_enet.ml.generalized.model.GeneralizedLinearRegressionModel",
)
SKETCH = "spark_enet.sketch.Sketch"
STATISTICS = "spark_enet.SufficientStatistics"

T = TypeVar("T")


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Whatever goes wrong in decoding a file means that the file is damaged."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"{path} is truncated or damaged ({cause}). Restore it, or save it again.") from None


def dumps(content: Mapping[str, Any]) -> str:
    return json.dumps({**content, "formatVersion": FORMAT_VERSION}, allow_nan=False, separators=(",", ":"))


def class_of(text: str | None) -> str | None:
    """What a saved text holds, if that can be told."""
    with suppress(ValueError, TypeError, LookupError, RecursionError):
        return str(json.loads(text or "")["class"])
    return None


def parse(text: str, path: str, kind: str, *other_kinds: str) -> dict[str, Any]:
    """In the current format; or, for one of Spark's own classes, as Spark wrote it."""
    with reading(path):
        saved = json.loads(text)
        found = saved["class"]
    if found not in (kind, *other_kinds):
        raise InputError(f"{path} holds a {found}, not a {kind}. Load it with that class.")
    if found.startswith("org.apache.spark."):
        return {"defaultParamMap": {}, **saved}
    if type(version := saved.get("formatVersion")) is not int or version < 1:
        raise InputError(f"{path} has no valid format version: it is damaged, or spark_enet did not write it.")
    if version > FORMAT_VERSION:
        raise InputError(f"{path} is in format {version}, newer than {FORMAT_VERSION}. Upgrade spark_enet to read it.")
    with reading(path):
        for migrate in (_from_format_1, _from_format_2, _from_format_3, _from_format_4)[version - 1 :]:
            migrate(saved)
    return saved


def _from_format_4(saved: dict[str, Any]) -> None:
    if "model" in saved:
        saved["model"] |= {"inputs": []}
    if "facts" in saved:
        scales = typed(saved.pop("columnScales"), dict[str, int] | None, "columnScales")
        known = {name: "bigint" if scale < 0 else f"decimal(38,{scale})" for name, scale in (scales or {}).items()}
        saved |= {"columnTypes": {} if scales is None else {**known, OTHER_NUMBERS: "double"}, "numClasses": 2}


def _from_format_3(saved: dict[str, Any]) -> None:
    if saved["class"] == SKETCH:
        saved |= {"offset": None, "exposure": None}
        saved["objective"] |= {"family": "gaussian", "variancePower": 1.5, "irls_ridge": False}
    if "model" in saved:
        saved["model"] |= {"link": "identity", "offset": None, "exposure": None, "threshold": 0.5}
        saved["reading"] |= {"classes": []}
        saved["columnScales"] = None
    if facts := saved.get("facts"):
        for quality in filter(None, [facts["quality"], facts["held_out"]]):
            quality["deviance"] = None


def _from_format_2(saved: dict[str, Any]) -> None:
    if "reading" in saved:
        saved["reading"] |= {"bad_values": "error"}
    if saved.get("facts"):
        saved["facts"] |= {"files_read": None, "files_reused": 0, "left_out": [], "bad_values": {}}


def _from_format_1(saved: dict[str, Any]) -> None:
    if saved["class"] == SKETCH or "facts" in saved:
        saved.get("model", saved)["features"] |= {"reference": {}, "means": None}
    if saved["class"] == SKETCH:
        saved["guardEverywhere"] = True
        saved["objective"] |= {"loss": "squaredError", "epsilon": 1.35, "spread": 1.0}
        return
    if "facts" in saved or saved["paramMap"].get("convention") == "paper":  # as it was drawn, or as published
        saved["defaultParamMap"]["pilotFrom"] = "rows"
    if "facts" in saved:
        saved |= {"scale": 1.0, "reading": asdict(Conventions())}
        saved["facts"] |= {"skipped_by": {}, "filled": {}, "quality": None, "held_out": None}
        saved["facts"] |= {"passes": saved["facts"]["scans"], "label_mean": None, "label_sd": None}
        saved["facts"] |= dict.fromkeys(("reader", "reader_reason", "table_version"))
        if saved["tuning"] is not None:
            saved["tuning"]["features"] = None


def features_to(features: Features) -> dict[str, Any]:
    levels = {column: list(found) for column, found in features.levels.items()}
    saved = {"columns": features.columns, "names": features.names, "levels": levels, "vector": features.vector}
    means = features.means and [None if math.isnan(mean) else mean for mean in features.means]
    nulls = {} if features.null_levels is None else {"nullLevels": dict(features.null_levels)}
    return {**saved, "reference": dict(features.reference), "means": means, **nulls}


def features_from(saved: Mapping[str, Any]) -> Features:
    columns, names = (tuple(typed(saved[key], list[str], key)) for key in ("columns", "names"))
    means = saved["means"] and tuple(np.array(typed(saved["means"], list[float | None], "means"), dtype=float).tolist())
    if means is not None and len(means) != len(names):
        raise ValueError(f"there are {len(means)} means for {len(names)} features")
    if typed(saved["vector"], bool, "vector"):
        [column] = columns
        return Features((column,), names, vector=True, means=means)
    reference = typed(saved["reference"], dict[str, str], "reference")
    features = Features.plain(columns, typed(saved["levels"], dict[str, list[str]], "levels"), reference)
    if features.names != names or not reference.keys() <= features.levels.keys():
        raise ValueError("the feature names do not match the columns and levels")
    null_levels = typed(saved.get("nullLevels"), dict[str, str] | None, "nullLevels")
    if any(level not in features.levels[column] for column, level in (null_levels or {}).items()):
        raise ValueError("a null stands for a level that is not there")
    return replace(features, means=means, null_levels=null_levels)


def inputs_from(saved: Any, features: Features) -> tuple[StageInput, ...]:
    inputs = tuple(record(StageInput, each) for each in typed(saved, list, "inputs"))
    for each in (each for each in inputs if each.is_feature):
        levels = None if each.read_as == NUMBER else tuple(each.levels)
        if each.column not in features.columns or features.levels.get(each.column) != levels:
            raise ValueError("a stage's input does not match the features")
    return inputs


def nullable(values: Iterable[float]) -> list[float | None]:
    """JSON has no NaN."""
    return [float(value) if math.isfinite(value) else None for value in values]


def number_to(value: float) -> float | str:
    """JSON has no infinity, so that is saved as text."""
    return str(float(value)) if math.isinf(value) else value


def number_from(saved: Any) -> float:
    return float(saved if saved in ("inf", "-inf") else typed(saved, float, "a number"))


def finite_vector(values: Any, size: int) -> NDArray[np.float64]:
    if len(typed(values, list[float], "a vector")) != size:
        raise ValueError(f"a vector has {len(values)} values where {size} belong")
    return np.array(values, dtype=float)


def record(kind: type[T], saved: Mapping[str, Any], **given: Any) -> T:
    """A dataclass from JSON, with each field checked against its annotation."""
    hints = typing.get_type_hints(kind)
    names = [field.name for field in fields(kind) if field.name not in given]  # type: ignore[arg-type]
    return kind(**{name: typed(saved[name], hints[name], name) for name in names}, **given)


def typed(value: Any, hint: Any, name: str) -> Any:
    if not _conforms(value, hint):
        raise TypeError(f"{name} is not a {getattr(hint, '__name__', hint)}")
    return value


def _conforms(value: Any, hint: Any) -> bool:
    if hint is float:
        return type(value) in (int, float) and math.isfinite(value)
    if hint is str:
        return type(value) is str
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is types.UnionType:
        return any(_conforms(value, option) for option in arguments)
    if origin is list:
        return type(value) is list and all(_conforms(item, arguments[0]) for item in value)
    if origin is dict:
        return type(value) is dict and all(_conforms(item, arguments[1]) for item in value.values())
    return type(value) is hint


@dataclass(frozen=True)
class Conventions:
    """What a flag said or the values showed. `decimals` and `units` are by column, under its folded name.

    A label of two words has them as `classes`: that for 0, then that for 1.
    """

    na_values: list[str] = field(default_factory=list)
    decimals: dict[str, str] = field(default_factory=dict)
    thousands: str | None = None
    units: dict[str, str] = field(default_factory=dict)
    encoding: str | None = None
    zero_based: bool = False
    bad_values: str = "error"
    classes: list[str] = field(default_factory=list)
