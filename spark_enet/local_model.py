"""A fitted model on numpy alone: for serving, and for export as SQL."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from spark_enet import sql
from spark_enet.errors import InputError, nearest
from spark_enet.features import Features
from spark_enet.store import document, local

if TYPE_CHECKING:
    from spark_enet.core.objective import Scaling


@dataclass(frozen=True, eq=False)
class LocalModel:
    features: Features
    coefficients: NDArray[np.float64]
    intercept: float

    @classmethod
    def from_theta(cls, features: Features, scaling: Scaling, theta: NDArray[np.float64]) -> LocalModel:
        coefficients = scaling.coefficients(theta)
        return cls(features, coefficients, scaling.intercept(coefficients))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> LocalModel:
        """Read the folder that `SubsampledElasticNetModel.save` wrote, from this machine's filesystem."""
        return cls.from_document(document.parse(local.read(path), str(path), document.MODEL), str(path))

    @classmethod
    def from_document(cls, saved: Mapping[str, Any], path: str) -> LocalModel:
        with document.reading(path):
            features = document.features_from(saved["model"]["features"])
            coefficients = document.finite_vector(saved["model"]["coefficients"], features.width)
            return cls(features, coefficients, float(document.finite_vector([saved["model"]["intercept"]], 1)[0]))

    def to_document(self) -> dict[str, Any]:
        features = document.features_to(self.features)
        return {"features": features, "coefficients": self.coefficients.tolist(), "intercept": self.intercept}

    @property
    def feature_names(self) -> list[str]:
        return list(self.features.names)

    def predict(self, data: Any) -> Any:
        """Predictions for a matrix of features (or one row), or for columns by name: a dict, pandas or pyarrow.

        A missing value gives NaN. A level that the fit never saw adds nothing.
        """
        if hasattr(data, "tocsr") or not (hasattr(data, "column_names") or hasattr(data, "keys")):
            return self._times(data, "The input")
        names = list(data.keys()) if hasattr(data, "keys") else data.column_names
        for column in self.features.columns:
            if column not in names:
                raise InputError(f"The input has no column {column!r}. {nearest(column, map(str, names))}")
        if self.features.vector:
            [column] = self.features.columns
            rows = [np.full(self.features.width, np.nan) if row is None else row for row in _values(data[column])]
            return self._times([row.toArray() if hasattr(row, "toArray") else row for row in rows], repr(column))
        total = np.float64(self.intercept)
        for column, span in self.features.spans().items():
            if column in self.features.levels:
                effects = _effects(self.features.levels[column], self.coefficients[span])
                found = [
                    np.nan if _missing(v) else effects.get(v, effects.get(_text(v), 0.0)) for v in _values(data[column])
                ]
                total = total + np.reshape(found, np.shape(data[column]) if np.isscalar(data[column]) else -1)
            else:
                total = total + _numbers(data[column], f"Column {column!r}") * self.coefficients[span.start]
        return total

    def _times(self, data: Any, what: str) -> Any:
        matrix = data if hasattr(data, "tocsr") else _numbers(data, what)
        if matrix.shape == (0,):
            return np.zeros(0)
        if matrix.shape[-1:] != (self.features.width,):
            raise InputError(f"{what} has shape {matrix.shape}, but the model has {self.features.width} features.")
        return matrix @ self.coefficients + self.intercept

    def to_sql(self, dialect: str = "spark") -> str:
        """The prediction as one expression, for "spark" or for "ansi" SQL (PostgreSQL, DuckDB, SQLite, Trino).

        A model of a vector column expects that column as an array.
        """
        if dialect not in ("spark", "ansi"):
            raise InputError(f"dialect must be 'spark' or 'ansi', not {dialect!r}.")
        quote = sql.SPARK if dialect == "spark" else sql.ANSI
        if self.features.vector:
            array = quote.name(self.features.columns[0])
            values = [f"{array}[{j + quote.first_index}]" for j in range(self.features.width)]
            terms = [
                f"{quote.as_double(v)} * {quote.number(c)}" for v, c in zip(values, self.coefficients, strict=True)
            ]
            return sql.total([*terms, quote.number(self.intercept)])
        terms = []
        for column, span in self.features.spans().items():
            name, coefficients = quote.name(column), [quote.number(c) for c in self.coefficients[span]]
            if column in self.features.levels:
                pairs = zip(self.features.levels[column], coefficients, strict=True)
                cases = " ".join(f"WHEN {quote.text(level)} THEN {effect}" for level, effect in pairs)
                unseen = f"CASE WHEN {name} IS NOT NULL THEN {quote.number(0)} END"
                terms.append(f"CASE {quote.as_text(name)} {cases} ELSE {unseen} END")
            else:
                terms.append(f"{quote.as_double(name)} * {coefficients[0]}")
        return sql.total([*terms, quote.number(self.intercept)])


def _values(column: Any) -> list[Any]:
    return [column] if np.isscalar(column) else column.to_pylist() if hasattr(column, "to_pylist") else list(column)


def _missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or value != value


def _effects(levels: Sequence[str], coefficients: NDArray[np.float64]) -> dict[Any, float]:
    """By level, and by number too: pandas turns whole numbers into floats where one is missing."""
    effects: dict[Any, float] = {}
    for level, effect in zip(levels, coefficients.tolist(), strict=True):
        effects[level] = effect
        if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+(E-?\d+)?)?", level):
            effects[float(level) if "." in level else int(level)] = effect
    return effects


def _text(value: Any) -> str:
    """As Spark casts it to a string."""
    return str(value).lower() if isinstance(value, bool | np.bool_) else str(value)


def _numbers(values: Any, what: str) -> NDArray[np.float64]:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers, in rows of one length: {error}") from None
