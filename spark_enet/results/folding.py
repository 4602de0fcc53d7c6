"""Folding Spark's feature stages into a linear model's coefficients.

Each stage is linear, or a table by level. So going through them in order, every column that they make is described by
the raw columns: a `Part`, or a `Vector` of those. What a stage does with an invalid value is kept as a `StageInput`.
The stages are known by their classes' names, since serving imports no Spark.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spark_enet.errors import InputError
from spark_enet.results.document import OTHER_NUMBERS
from spark_enet.results.encoding import Features
from spark_enet.results.stage_input import INDEX, NUMBER, PRESENCE, TEXT, StageInput
from spark_enet.results.values import cast


@dataclass(frozen=True)
class Part:
    """The number or the index that its `source` gives. With a `one_hot` width, the index is encoded in so many entries.

    Under handleInvalid="keep", the index of an invalid value is the one after the levels'.
    """

    source: StageInput
    one_hot: int | None = None

    @property
    def width(self) -> int:
        return 1 if self.one_hot is None else self.one_hot


@dataclass(frozen=True)
class Vector:
    """The entries of its `parts`, times `factor`, plus `shift`."""

    parts: Sequence[Part]
    factor: NDArray[np.float64]
    shift: NDArray[np.float64]

    @classmethod
    def of(cls, value: Part | Vector) -> Vector:
        return value if isinstance(value, Vector) else cls([value], np.ones(value.width), np.zeros(value.width))

    @classmethod
    def joined(cls, values: Sequence[Part | Vector]) -> Vector:
        vectors = [cls.of(value) for value in values]
        factor, shift = (
            np.concatenate([each.factor for each in vectors]),
            np.concatenate([each.shift for each in vectors]),
        )
        return cls([part for each in vectors for part in each.parts], factor, shift)


class _Columns:
    """Those that the stages have `made` so far, and the `inputs` that they have read, in order.

    `types` has those of the training rows' columns. A stage drops rows by the raw columns in `filtered`.
    """

    def __init__(self, types: Mapping[str, str]) -> None:
        self.made: dict[str, Part | Vector] = {}
        self.inputs: list[StageInput] = []
        self.filtered: set[str] = set()
        self.types = {name.lower(): type_name for name, type_name in types.items()}

    def __getitem__(self, name: str) -> Part | Vector:
        return self.made.get(name.lower()) or Part(StageInput(name, fitted_type=self.types.get(name.lower())))

    def add(self, stage: Any) -> None:
        kind = type(stage).__name__
        if kind not in _STAGES or not type(stage).__module__.startswith("pyspark."):
            raise InputError(
                f"A LocalModel cannot take in the stage {kind} ({stage.uid}). It takes only StringIndexer, "
                "OneHotEncoder, Imputer, StandardScaler and VectorAssembler. Apply that stage before the Pipeline."
            )
        if stage.hasParam("handleInvalid") and stage.getHandleInvalid() == "skip":
            vector = Vector.joined([self[name] for name in _names(stage, "inputCol")])
            self.filtered |= {part.source.column for part in vector.parts}
        outputs = [name.lower() for name in _names(stage, "outputCol")]
        self.made |= dict(zip(outputs, list(_STAGES[kind](self, stage)), strict=True))

    def number(self, name: str, stage: Any) -> StageInput:
        if not isinstance(found := self[name], Part) or found.source.read_as != NUMBER:
            raise InputError(f"A LocalModel cannot take in {stage.uid}, whose input {name!r} is indexed or a vector.")
        return found.source

    def read(self, source: StageInput, read_as: str, handle_invalid: str, levels: Sequence[str] = ()) -> Part:
        self.inputs.append(replace(source, read_as=read_as, handle_invalid=handle_invalid, levels=list(levels)))
        return Part(self.inputs[-1])

    def entries(self, name: str, handle_invalid: str) -> Part | Vector:
        """A column, for a stage that puts it in a vector. An encoder of raw numbers hands a null on to that stage."""
        found = self[name]
        if isinstance(found, Part) and found.source.read_as == NUMBER:
            return self.read(found.source, NUMBER, handle_invalid)
        if isinstance(found, Part) and found.source.read_as == INDEX and found.source.fill is None:
            self.read(found.source, PRESENCE, handle_invalid)
        return found


def _names(stage: Any, param: str) -> list[str]:
    has_many = stage.hasParam(f"{param}s") and stage.isSet(f"{param}s")
    return stage.getOrDefault(f"{param}s") if has_many else [stage.getOrDefault(param)]


def _indexed(columns: _Columns, indexer: Any) -> Iterator[Part]:
    for name, labels in zip(_names(indexer, "inputCol"), indexer.labelsArray, strict=True):
        yield columns.read(columns.number(name, indexer), TEXT, indexer.getHandleInvalid(), labels)


def _encoded(columns: _Columns, encoder: Any) -> Iterator[Part]:
    """Under handleInvalid="keep", one more entry stands for any other index. Then dropLast drops the last entry."""
    handling = encoder.getHandleInvalid()
    for name, size in zip(_names(encoder, "inputCol"), encoder.categorySizes, strict=True):
        part = columns[name]
        if not isinstance(part, Part) or part.source.read_as != TEXT:
            part = columns.read(columns.number(name, encoder), INDEX, handling, [str(index) for index in range(size)])
        yield replace(part, one_hot=size + (handling == "keep") - encoder.getDropLast())


def _imputed(columns: _Columns, imputer: Any) -> Iterator[Part]:
    """An output has its input's type."""
    if not math.isnan(missing := imputer.getMissingValue()):
        raise InputError(
            f"A LocalModel fills only nulls and NaN, and the missingValue of {imputer.uid} is {missing:g}."
        )
    fills = imputer.surrogateDF.first()
    for name, output in zip(_names(imputer, "inputCol"), _names(imputer, "outputCol"), strict=True):
        source, fill = columns.number(name, imputer), float(fills[name])
        if not math.isfinite(fill):
            raise InputError(f"{imputer.uid} fills {name!r} with {fill}. Fit the Pipeline to finite values.")
        fitted_type = source.fitted_type or columns.types.get(output.lower()) or columns.types.get(OTHER_NUMBERS)
        yield Part(replace(source, fill=fill, fitted_type=fitted_type) if source.fill is None else source)


def _assembled(columns: _Columns, assembler: Any) -> Iterator[Vector]:
    yield Vector.joined([columns.entries(name, assembler.getHandleInvalid()) for name in assembler.getInputCols()])


def _scaled(columns: _Columns, scaler: Any) -> Iterator[Vector]:
    """A constant feature is scaled to zero."""
    vector, sd = Vector.of(columns.entries(scaler.getInputCol(), "error")), scaler.std.toArray()
    _require_width(vector, len(sd))
    factor = np.divide(1.0, sd, out=np.zeros(len(sd)), where=sd != 0) if scaler.getWithStd() else np.ones(len(sd))
    mean = scaler.mean.toArray() if scaler.getWithMean() else 0.0
    yield Vector(vector.parts, vector.factor * factor, (vector.shift - mean) * factor)


_STAGES: dict[str, Callable[[_Columns, Any], Iterator[Part | Vector]]] = {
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


def fold_stages(model: Any) -> Any:
    """The last stage's LocalModel, made into one of the raw columns."""
    *stages, last = _stages_of(model) or [model]
    if not hasattr(last, "toLocal"):
        raise InputError(
            "The Pipeline must be fitted, and end in a model that spark_enet fitted. "
            f"It ends in a {type(last).__name__}."
        )
    local, columns = last.toLocal(), _Columns(last._column_types)
    for stage in stages:
        columns.add(stage)
    if (offset := local.offset or local.exposure) and offset.lower() in columns.made:
        raise InputError(f"A LocalModel reads its offset as it is, and a stage makes {offset!r}.")
    fields: dict[str, Any] = {}
    sources: dict[str, StageInput] = {}
    if any(name.lower() in columns.made for name in local.features.columns):
        if local.features.levels or local.features.fills:
            raise InputError(
                "A LocalModel cannot take in stages as well as the model's own categoricalCols or imputing."
            )
        vector = Vector.joined([columns.entries(name, "keep") for name in local.features.columns])
        _require_width(vector, local.features.width)
        sources = _sources(vector)
        fields = _of_raw_columns(vector, sources, local.coefficients, local.intercept)
    return replace(local, **fields, inputs=_needed_inputs(columns, sources, last.getLabelCol()))


def _sources(vector: Vector) -> dict[str, StageInput]:
    """By raw column, the input that gives its features."""
    sources: dict[str, StageInput] = {}
    for source in (part.source for part in vector.parts):
        first = sources.setdefault(source.column, source)
        if replace(source, handle_invalid=first.handle_invalid) != first:
            raise InputError(f"A LocalModel reads each column in one way, and the stages read {first.column!r} in two.")
    return sources


def _needed_inputs(columns: _Columns, sources: Mapping[str, StageInput], label: str) -> tuple[StageInput, ...]:
    """Those that give features, and those that refuse or drop rows. A prediction needs no label."""
    of_label = {part.source.column for part in Vector.of(columns[label]).parts}
    needed = sources.keys() | (columns.filtered - of_label)
    inputs = (replace(each, is_feature=each is sources.get(each.column)) for each in columns.inputs)
    return tuple(
        each for each in inputs if each.is_feature or (each.column in needed and each.handle_invalid != "keep")
    )


def _of_raw_columns(
    vector: Vector, sources: Mapping[str, StageInput], coefficients: NDArray[np.float64], intercept: float
) -> dict[str, Any]:
    """A value that is none of the levels adds nothing in a LocalModel. So its effect moves to the intercept."""
    intercept += float(coefficients @ vector.shift)
    cuts = np.cumsum([part.width for part in vector.parts])[:-1]
    effects: dict[str, Any] = dict.fromkeys(sources, 0.0)
    for part, own in zip(vector.parts, np.split(coefficients * vector.factor, cuts), strict=True):
        source = part.source
        if source.read_as != NUMBER:
            of_other = _effect(part, own, len(source.levels)) if source.handle_invalid == "keep" else 0.0
            own = np.array([_effect(part, own, index) for index in range(len(source.levels))]) - of_other
            intercept += of_other
        effects[source.column] += own
    levels = {column: source.levels for column, source in sources.items() if source.read_as != NUMBER}
    means = np.concatenate([np.full(len(effects[column]), _mean(source)) for column, source in sources.items()])
    features = Features.plain(list(sources), levels)
    if not np.isnan(means).all():
        features = replace(features, means=tuple(means.tolist()))
    return {"features": features, "coefficients": np.concatenate(list(effects.values())), "intercept": intercept}


def _effect(part: Part, coefficients: NDArray[np.float64], index: int) -> float:
    if part.one_hot is None:
        return float(coefficients[0] * index)
    return float(coefficients[index]) if index < part.one_hot else 0.0


def _mean(source: StageInput) -> float:
    """What fills its entries in a matrix of features, or NaN."""
    if source.read_as != NUMBER or source.fill is None:
        return math.nan
    return float(cast(source.fill, source.fitted_type))
