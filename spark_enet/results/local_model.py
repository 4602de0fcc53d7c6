"""A fitted model on numpy alone: for serving, and for export as SQL."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike, fspath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spark_enet import sql
from spark_enet.errors import AccuracyWarning, InputError, nearest
from spark_enet.results import document
from spark_enet.results.deprecated import LocalModelAliases
from spark_enet.results.encoding import Features
from spark_enet.results.levels import UNSEEN, LevelFinder, as_text
from spark_enet.store import local

MOST_NAMED = 5  # unseen levels, in a warning


@dataclass(frozen=True, eq=False)
class LocalModel(LocalModelAliases):
    """prediction = features @ coefficients + intercept."""

    features: Features
    coefficients: NDArray[np.float64]
    intercept: float

    @classmethod
    def load(cls, path: str | PathLike[str]) -> LocalModel:
        """Read the folder that `SubsampledElasticNetModel.save` wrote.

        A path with no scheme is on this machine. A URI such as s3://bucket/model takes pyarrow, but no Spark.
        """
        if local.is_local(location := fspath(path)):
            text = local.read_model(location)
        else:
            from spark_enet.store import documents  # a model on this machine is served with numpy alone

            text = documents.read_model(documents.file_at(location))
        return cls.from_document(document.parse(text, location, *document.MODELS), location)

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

        A missing value gives NaN, unless the model was fitted with handleInvalid="impute". A level that the fit never
        saw adds nothing, and gets a warning.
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
            values, effects = data[column], self.coefficients[span]
            if column in self.features.levels:
                codes = np.reshape(self._codes(column, _values(values)), () if _is_one(values) else -1)
                total = total + np.append(effects, 0.0)[np.nan_to_num(codes).astype(int)] + 0.0 * codes
            else:
                total = total + self._filled(_numbers(values, f"Column {column!r}"), span.start) * effects[0]
        return total

    def _codes(self, column: str, values: Any) -> list[float]:
        finder = self.features.finders[column]
        codes = finder.codes(values)
        if UNSEEN in codes:
            unseen = Counter(as_text(value) for value, code in zip(values, codes, strict=True) if code == UNSEEN)
            _warn_of_unseen(column, unseen, finder)
        return codes

    def _times(self, data: Any, what: str) -> Any:
        """Predictions for a matrix, which errors call `what`.

        It fills by itself: `core.data.missing` would bring scipy into serving.
        """
        matrix = data if hasattr(data, "tocsr") else _numbers(data, what)
        if matrix.shape == (0,) and self.features.width:
            return np.zeros(0)
        if matrix.shape[-1:] != (self.features.width,):
            raise InputError(f"{what} has shape {matrix.shape}, but the model has {self.features.width} features.")
        if self.features.fills and hasattr(matrix, "tocsr"):
            matrix = matrix.tocsr().astype(float)
            matrix.data = self._filled(matrix.data, matrix.indices)
        elif self.features.fills:
            matrix = self._filled(matrix, slice(None))
        return matrix @ self.coefficients + self.intercept

    def _filled(self, values: NDArray[np.float64], features: Any) -> NDArray[np.float64]:
        return np.where(np.isnan(values), self._means[features], values) if self.features.fills else values

    @cached_property
    def _means(self) -> NDArray[np.float64]:
        return np.array(self.features.means)

    @property
    def columns(self) -> list[str]:
        """What `predict` needs by name. A categorical column is one of these, and many features."""
        return list(self.features.columns)

    @property
    def means(self) -> dict[str, float]:
        """By feature, what a missing number is filled with. It is empty unless the model fills."""
        features = self.features
        named = zip(features.names, features.means or (), strict=False)
        numbers = {*features.columns} - {*features.levels}
        return {name: mean for name, mean in named if features.vector or name in numbers}

    def to_sql(self, dialect: str = "spark") -> str:
        """The prediction as one expression, for "spark" or for "ansi" SQL (PostgreSQL, DuckDB, SQLite, Trino).

        A model of a vector column expects that column as an array.
        """
        if dialect not in ("spark", "ansi"):
            raise InputError(f"dialect must be 'spark' or 'ansi', not {dialect!r}.")
        quote = sql.SPARK if dialect == "spark" else sql.ANSI
        features, terms = self.features, []
        if features.vector:
            array = quote.name(features.columns[0])
            for j, effect in enumerate(self.coefficients):
                terms.append(
                    f"{features.number_sql(j, f'{array}[{j + quote.first_index}]', quote)} * {quote.number(effect)}"
                )
        for column, span in ({} if features.vector else features.spans()).items():
            effects = self.coefficients[span].tolist()
            if column in features.levels:
                terms.append(features.effect_sql(column, effects, quote))
            else:
                terms.append(
                    f"{features.number_sql(span.start, quote.name(column), quote)} * {quote.number(effects[0])}"
                )
        return sql.total([*terms, quote.number(self.intercept)])


def _warn_of_unseen(column: str, unseen: Counter[str], finder: LevelFinder) -> None:
    commonest = unseen.most_common(MOST_NAMED)
    named = ", ".join(f"{text!r} ({rows:,})" for text, rows in commonest) + ", ..." * (len(unseen) > MOST_NAMED)
    by_folded = {level.casefold(): level for level in finder.levels}
    alike = [by_folded[text.casefold()] for text, _ in commonest if text.casefold() in by_folded]
    hint = f" Letter case counts: the model has {alike[0]!r}." if alike else ""
    message = f"In {unseen.total():,} of the rows, column {column!r} has a level that the fit never saw: {named}."
    warnings.warn(AccuracyWarning(f"{message} Such a level adds nothing to a prediction.{hint}"), stacklevel=4)


def _is_one(column: Any) -> bool:
    return isinstance(column, str | bytes) or not hasattr(column, "__len__")


def _values(column: Any) -> Any:
    if _is_one(column):
        return [column]
    if str(getattr(column, "type", getattr(column, "dtype", ""))) in ("float", "float32"):
        return np.asarray(column)  # as a Python float, 0.1 would be spelt 0.10000000149011612
    if str(getattr(column, "type", "")) in ("string", "large_string"):
        column = column.cast("large_binary")  # it may not be UTF-8
    return column.to_pylist() if hasattr(column, "to_pylist") else column


def _numbers(values: Any, what: str) -> NDArray[np.float64]:
    try:
        if hasattr(values, "isna") and hasattr(values, "to_numpy"):  # pandas' own NA is no float
            values = values.astype(object).where(values.notna(), np.nan) if np.any(values.isna()) else values
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers, in rows of one length: {error}") from None
