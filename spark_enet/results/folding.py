"""Folding Spark's feature stages into a linear model's coefficients.

Each stage is linear, or a table by level. So going through them in order, every column that they make is described by
the raw columns: a `Number`, a `Table` of levels, or a vector of those. The stages are known by their classes' names,
since serving imports no Spark.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spark_enet.errors import AccuracyWarning, InputError
from spark_enet.results.encoding import Features
from spark_enet.results.levels import MISSING


@dataclass(frozen=True)
class Number:
    """A raw column, with a missing value replaced by the `fill`."""

    column: str
    fill: float = math.nan


@dataclass(frozen=True)
class Table:
    """A raw column's `levels`, each with its index; then the index of any other value, if there is one.

    A null stands for the `null_level`, if it has one. If `width` is given, the index is one-hot encoded in so many
    entries, and otherwise it is a number itself.
    """

    column: str
    levels: Mapping[str, int]
    other: int | None = None
    null_level: str | None = None
    width: int | None = None


@dataclass(frozen=True)
class Vector:
    """The entries of its `parts`, times `factor`, plus `shift`."""

    parts: Sequence[Number | Table]
    factor: NDArray[np.float64]
    shift: NDArray[np.float64]

    @classmethod
    def of(cls, value: Number | Table | Vector) -> Vector:
        return value if isinstance(value, Vector) else cls([value], np.ones(_width(value)), np.zeros(_width(value)))

    @classmethod
    def joined(cls, values: Sequence[Number | Table | Vector]) -> Vector:
        vectors = [cls.of(value) for value in values]
        factor, shift = (
            np.concatenate([each.factor for each in vectors]),
            np.concatenate([each.shift for each in vectors]),
        )
        return cls([part for each in vectors for part in each.parts], factor, shift)


def _width(part: Number | Table) -> int:
    return 1 if isinstance(part, Number) or part.width is None else part.width


class _Columns:
    """Those that the stages have made so far. `scales` has the decimal places of the training rows' columns."""

    def __init__(self, scales: Mapping[str, int] | None) -> None:
        self.made: dict[str, Number | Table | Vector] = {}
        self.scales = scales

    def __getitem__(self, name: str) -> Number | Table | Vector:
        return self.made.get(name.lower()) or Number(name)

    def add(self, stage: Any) -> None:
        kind = type(stage).__name__
        if kind not in _STAGES or not type(stage).__module__.startswith("pyspark."):
            raise InputError(
                f"A LocalModel cannot take in the stage {kind} ({stage.uid}). It takes only StringIndexer, "
                "OneHotEncoder, Imputer, StandardScaler and VectorAssembler. Apply that stage before the Pipeline."
            )
        outputs = [name.lower() for name in _names(stage, "outputCol")]
        self.made |= dict(zip(outputs, list(_STAGES[kind](self, stage)), strict=True))

    def number(self, name: str, stage: Any) -> Number:
        if not isinstance(found := self[name], Number):
            raise InputError(f"A LocalModel cannot take in {stage.uid}, whose input {name!r} is indexed or a vector.")
        return found


def _names(stage: Any, param: str) -> list[str]:
    has_many = stage.hasParam(f"{param}s") and stage.isSet(f"{param}s")
    return stage.getOrDefault(f"{param}s") if has_many else [stage.getOrDefault(param)]


def _table(number: Number, levels: Sequence[str], other: int | None) -> Table:
    """A null goes where its fill does; or else where any other value does."""
    table = Table(number.column, {level: index for index, level in enumerate(levels)}, other)
    if not math.isnan(number.fill):
        null_level = next((level for level in levels if float(level) == number.fill), None)
        if null_level is not None:
            return replace(table, null_level=null_level)
    if other is None:
        return table
    return replace(table, levels={MISSING: other, **table.levels}, null_level=MISSING)


def _indexed(columns: _Columns, indexer: Any) -> Iterator[Table]:
    keeps = indexer.getHandleInvalid() == "keep"
    for name, labels in zip(_names(indexer, "inputCol"), indexer.labelsArray, strict=True):
        yield _table(columns.number(name, indexer), labels, len(labels) if keeps else None)


def _encoded(columns: _Columns, encoder: Any) -> Iterator[Table]:
    """Under handleInvalid="keep", one more entry stands for any other index. Then dropLast drops the last entry."""
    keeps = encoder.getHandleInvalid() == "keep"
    for name, size in zip(_names(encoder, "inputCol"), encoder.categorySizes, strict=True):
        table = columns[name]
        if not isinstance(table, Table):
            table = _table(
                columns.number(name, encoder), [str(index) for index in range(size)], size if keeps else None
            )
        yield replace(table, width=size + keeps - encoder.getDropLast())


def _imputed(columns: _Columns, imputer: Any) -> Iterator[Number]:
    """Spark casts the fill to its column's type: it is cut to a whole number, or rounded to a decimal's places."""
    if not math.isnan(missing := imputer.getMissingValue()):
        raise InputError(
            f"A LocalModel fills only nulls and NaN, and the missingValue of {imputer.uid} is {missing:g}."
        )
    fills = imputer.surrogateDF.first()
    for name, output in zip(_names(imputer, "inputCol"), _names(imputer, "outputCol"), strict=True):
        number, fill = columns.number(name, imputer), float(fills[name])
        if columns.scales is None and not fill.is_integer():
            message = f"The type of {name!r} is not known. If it holds whole numbers, Spark fills it with {int(fill)}."
            warnings.warn(AccuracyWarning(f"{message} This model fills it with {fill:g}."), stacklevel=5)
        elif (scale := (columns.scales or {}).get(output)) is not None:
            fill = float(math.trunc(fill)) if scale < 0 else round(fill, scale)
        yield replace(number, fill=fill) if math.isnan(number.fill) else number


def _assembled(columns: _Columns, assembler: Any) -> Iterator[Vector]:
    yield Vector.joined([columns[name] for name in assembler.getInputCols()])


def _scaled(columns: _Columns, scaler: Any) -> Iterator[Vector]:
    """A constant feature is scaled to zero."""
    vector, sd = Vector.of(columns[scaler.getInputCol()]), scaler.std.toArray()
    _require_width(vector, len(sd))
    factor = np.divide(1.0, sd, out=np.zeros(len(sd)), where=sd != 0) if scaler.getWithStd() else np.ones(len(sd))
    mean = scaler.mean.toArray() if scaler.getWithMean() else 0.0
    yield Vector(vector.parts, vector.factor * factor, (vector.shift - mean) * factor)


_STAGES: dict[str, Callable[[_Columns, Any], Iterator[Number | Table | Vector]]] = {
    "StringIndexerModel": _indexed,
    "OneHotEncoderModel": _encoded,
    "ImputerModel": _imputed,
    "VectorAssembler": _assembled,
    "StandardScalerModel": _scaled,
}


def _require_width(vector: Vector, width: int) -> None:
    if len(vector.factor) != width:
        raise InputError(
            f"The stages make {len(vector.factor):,} features where {width:,} are needed, so one of their raw columns "
            "holds vectors. A LocalModel of a Pipeline takes plain columns only."
        )


def _stages_of(model: Any) -> list[Any]:
    if hasattr(model, "bestModel"):
        return _stages_of(model.bestModel)
    return (
        [each for stage in model.stages for each in _stages_of(stage)]
        if isinstance(getattr(model, "stages", None), list)
        else [model]
    )


def fold_stages(model: Any) -> tuple[Any, dict[str, Any] | None]:
    """The last stage's LocalModel; and the fields that make it one of the raw columns, if there are other stages."""
    *stages, last = _stages_of(model) or [model]
    if not hasattr(last, "toLocal"):
        raise InputError(
            "The Pipeline must be fitted, and end in a model that spark_enet fitted. "
            f"It ends in a {type(last).__name__}."
        )
    local, columns = last.toLocal(), _Columns(last._column_scales)
    for stage in stages:
        columns.add(stage)
    if (offset := local.offset or local.exposure) and offset.lower() in columns.made:
        raise InputError(f"A LocalModel reads its offset as it is, and a stage makes {offset!r}.")
    if not any(name.lower() in columns.made for name in local.features.columns):
        return local, None
    if local.features.levels or local.features.fills:
        raise InputError("A LocalModel cannot take in stages as well as the model's own categoricalCols or imputing.")
    vector = Vector.joined([columns[name] for name in local.features.columns])
    _require_width(vector, local.features.width)
    return local, _of_raw_columns(vector, local.coefficients, local.intercept)


def _of_raw_columns(vector: Vector, coefficients: NDArray[np.float64], intercept: float) -> dict[str, Any]:
    """Any other value of a Table adds nothing in a LocalModel. So its effect moves to the intercept."""
    intercept += float(coefficients @ vector.shift)
    cuts = np.cumsum([_width(part) for part in vector.parts])[:-1]
    parts: dict[str, Number | Table] = {}
    effects: dict[str, Any] = {}
    for part, own in zip(vector.parts, np.split(coefficients * vector.factor, cuts), strict=True):
        if isinstance(part, Table):
            of_other = 0.0 if part.other is None else _effect(part, own, part.other)
            own = np.array([_effect(part, own, index) for index in part.levels.values()]) - of_other
            intercept += of_other
        if _reading(parts.setdefault(part.column, part)) != _reading(part):
            raise InputError(f"A LocalModel reads each column in one way, and the stages read {part.column!r} in two.")
        effects[part.column] = effects.get(part.column, 0.0) + own
    tables = {name: part for name, part in parts.items() if isinstance(part, Table)}
    fills = [np.full(len(effects[name]), getattr(part, "fill", math.nan)) for name, part in parts.items()]
    means = np.concatenate(fills)
    features = replace(
        Features.plain(list(parts), {name: list(table.levels) for name, table in tables.items()}),
        means=None if np.isnan(means).all() else tuple(means.tolist()),
        null_levels={name: table.null_level for name, table in tables.items() if table.null_level is not None},
    )
    return {"features": features, "coefficients": np.concatenate(list(effects.values())), "intercept": intercept}


def _effect(table: Table, coefficients: NDArray[np.float64], index: int) -> float:
    if table.width is None:
        return float(coefficients[0] * index)
    return float(coefficients[index]) if index < table.width else 0.0


def _reading(part: Number | Table) -> Any:
    return str(part.fill) if isinstance(part, Number) else (list(part.levels), part.null_level)
