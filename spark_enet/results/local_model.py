"""A fitted model on numpy alone: for serving, and for export as SQL."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from os import PathLike, fspath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spark_enet import sql
from spark_enet.core.families.links import LINKS
from spark_enet.errors import AccuracyWarning, InputError, nearest
from spark_enet.results import document
from spark_enet.results.deprecated import LocalModelAliases
from spark_enet.results.encoding import Features
from spark_enet.results.folding import fold_stages
from spark_enet.results.levels import UNSEEN, as_text, is_missing
from spark_enet.results.stage_input import StageInput
from spark_enet.results.values import is_one, numbers_of, values_of
from spark_enet.store import local

MOST_NAMED = 5  # unseen levels, in a warning


@dataclass(frozen=True, eq=False)
class LocalModel(LocalModelAliases):
    """prediction = g^-1(features @ coefficients + intercept + offset), where g is the `link`.

    `offset` names the offset's column; or else `exposure` names a column whose logarithm is the offset. Under the
    logit link, a probability above the `threshold` is classified as 1. The `inputs` of a folded Pipeline say how its
    stages read the raw columns, in the stages' order.
    """

    features: Features
    coefficients: NDArray[np.float64]
    intercept: float
    link: str = "identity"
    offset: str | None = None
    exposure: str | None = None
    threshold: float = 0.5
    inputs: tuple[StageInput, ...] = ()

    @classmethod
    def load(cls, path: str | PathLike[str]) -> LocalModel:
        """Read the folder that one of our models was saved in.

        A path with no scheme is on this machine. A URI such as s3://bucket/model takes pyarrow, but no Spark.
        """
        if local.is_local(location := fspath(path)):
            text = local.read_model(location)
        else:
            from spark_enet.store import documents  # a model on this machine is served with numpy alone

            text = documents.read_model(documents.file_at(location))
        return cls.from_document(document.parse(text, location, *document.MODELS), location)

    @classmethod
    def from_pipeline(cls, model: Any) -> LocalModel:
        """A fitted or tuned Pipeline that ends in one of our models, as one model of the raw columns.

        Its StringIndexer, OneHotEncoder, Imputer, StandardScaler and VectorAssembler are folded into the coefficients.
        Any other stage is refused. A value that a stage refuses raises an InputError, and a row that one drops gives
        NaN. In SQL both give a null.
        """
        return fold_stages(model)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """As a folder that `LocalModel.load` opens, on this machine or at a URI."""
        from spark_enet.store import documents

        folder = documents.file_at(path)
        if folder.exists() and not overwrite:
            raise InputError(f"{folder} already exists. Choose another path, or pass overwrite=True.")
        if folder.exists() and document.class_of(documents.saved_text(folder)) not in (None, document.LOCAL_MODEL):
            raise InputError(f"{folder} holds something other than a LocalModel. Choose another path.")
        with documents.writing(folder / local.METADATA / local.FIRST_PART) as file:
            file.write(f"{document.dumps({'class': document.LOCAL_MODEL, 'model': self.to_document()})}\n".encode())

    @classmethod
    def from_document(cls, saved: Mapping[str, Any], path: str) -> LocalModel:
        with document.reading(path):
            model = saved["model"]
            features = document.features_from(model["features"])
            return document.record(
                cls,
                model,
                features=features,
                coefficients=document.finite_vector(model["coefficients"], features.width),
                intercept=document.number_from(model["intercept"]),
                link=LINKS[model["link"]].name,
                inputs=document.inputs_from(model["inputs"], features),
            )

    def to_document(self) -> dict[str, Any]:
        return {
            **{each.name: getattr(self, each.name) for each in fields(self)},
            "features": document.features_to(self.features),
            "coefficients": self.coefficients.tolist(),
            "intercept": document.number_to(self.intercept),
            "inputs": [asdict(each) for each in self.inputs],
        }

    @property
    def feature_names(self) -> list[str]:
        return list(self.features.names)

    def predict(self, data: Any, offset: Any = None) -> Any:
        """The label's mean, which for a classifier is the probability of 1.

        `data` is a matrix of features (or one row), or columns by name: a dict, pandas or pyarrow. A matrix has no
        column for an offset, so a model that has one takes its values as `offset`.

        A missing value gives NaN, unless the model was fitted with handleInvalid="impute". A level that the fit never
        saw adds nothing, and gets a warning. In a folded Pipeline, the stages decide about both.
        """
        return self._mean_at(self.linear_predictor(data, offset))

    def _mean_at(self, eta: Any) -> Any:
        """The solver's log link has a cap, which a prediction has not."""
        with np.errstate(over="ignore"):
            return np.exp(eta) if self.link == "log" else LINKS[self.link].inverse(eta)

    def classify(self, data: Any, offset: Any = None) -> Any:
        """1.0 where the probability is above the `threshold`, 0.0 where it is not, and NaN where there is none.

        As in Spark's transform, the log odds are compared, since an extreme probability rounds to 0 or 1.
        """
        if self.link != "logit":
            raise InputError(f"Only a binomial model classifies, and this one has the {self.link} link. Use predict.")
        with np.errstate(divide="ignore"):
            cut = LINKS["logit"](np.array(self.threshold))
        log_odds = self.linear_predictor(data, offset)
        return np.where(np.isnan(log_odds), np.nan, log_odds > cut)[()]

    def linear_predictor(self, data: Any, offset: Any = None) -> Any:
        """What `predict` gives, before the inverse link: the log odds, or the logarithm of the mean."""
        is_matrix = hasattr(data, "tocsr") or not (hasattr(data, "column_names") or hasattr(data, "keys"))
        with np.errstate(invalid="ignore"):  # as in Spark, an infinity may give NaN
            without_offset = self._times(data, "The input") if is_matrix else self._of_columns(data)
        if offset is not None:
            return without_offset + numbers_of(offset, "The offset")
        if (column := self.offset or self.exposure) is None:
            return without_offset
        if is_matrix:
            values = f"{'the logarithm of ' if self.exposure else ''}{column!r}"
            raise InputError(f"The model has an offset, which features alone do not give. Pass {values} as offset=.")
        _require_columns(data, [column])
        given = numbers_of(data[column], f"Column {column!r}")
        return without_offset + (given if self.offset else np.log(np.where(given > 0, given, np.nan)))

    def _of_columns(self, data: Any) -> Any:
        """Without the offset."""
        _require_columns(data, self._feature_columns)
        staged, dropped = self._through_stages(data)
        total = np.where(dropped, np.nan, 0.0)
        if self.features.vector:
            [column] = self.features.columns
            rows = [np.full(self.features.width, np.nan) if row is None else row for row in values_of(data[column])]
            matrix = [row.toArray() if hasattr(row, "toArray") else row for row in rows]
            return total + self._times(matrix, repr(column))
        total = total + self.intercept
        for column, span in self.features.spans().items():
            values, effects = data[column], self.coefficients[span]
            if column in self.features.levels:
                codes = staged[column] if column in staged else self._codes(column, values)
                self._warn_of_unseen(column, _values_at(values, (codes == UNSEEN) & ~dropped))
                total = total + np.append(effects, 0.0)[np.nan_to_num(codes).astype(int)] + 0.0 * codes
            elif column in staged:
                total = total + staged[column] * effects[0]
            else:
                total = total + self._filled(numbers_of(values, f"Column {column!r}"), span.start) * effects[0]
        return total

    def _through_stages(self, data: Any) -> tuple[dict[str, NDArray[np.float64]], Any]:
        """By column, the numbers or the levels' codes that a Pipeline's stages give; and which rows they drop."""
        staged, dropped = {}, np.zeros((), dtype=bool)
        for each in self.inputs:
            found, invalid = each.read(data[each.column])
            if each.handle_invalid == "error" and np.any(refused := invalid & ~dropped):
                raise each.refusal(_values_at(data[each.column], refused)[0])
            if each.handle_invalid == "skip":
                dropped = dropped | invalid
            if each.is_feature:
                staged[each.column] = found
        return staged, dropped

    def _codes(self, column: str, values: Any) -> NDArray[np.float64]:
        return np.reshape(self.features.finders[column].codes(values_of(values)), () if is_one(values) else -1)

    def _warn_of_unseen(self, column: str, values: Sequence[Any]) -> None:
        """A Pipeline's stages provide for a null, so that is no news."""
        unseen = Counter(as_text(value) for value in values if not (self.inputs and is_missing(value)))
        if unseen:
            message = _about_unseen(column, unseen, self.features.finders[column].levels)
            warnings.warn(AccuracyWarning(message), stacklevel=5)

    def _times(self, data: Any, what: str) -> Any:
        """The same for a matrix, which errors call `what`.

        It fills by itself: `core.data.missing` would bring scipy into serving.
        """
        matrix = data if hasattr(data, "tocsr") else numbers_of(data, what)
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
    def _feature_columns(self) -> list[str]:
        """With any by which a Pipeline's stage drops rows."""
        return list(dict.fromkeys([*self.features.columns, *(each.column for each in self.inputs)]))

    @property
    def columns(self) -> list[str]:
        """What `predict` needs by name. A categorical column is one of these, and many features."""
        return [*self._feature_columns, *filter(None, [self.offset, self.exposure])]

    @property
    def means(self) -> dict[str, float]:
        """By feature, what a missing number is filled with. It is empty unless the model fills."""
        features = self.features
        named = zip(features.names, features.means or (), strict=False)
        numbers = {*features.columns} - {*features.levels}
        return {name: mean for name, mean in named if (features.vector or name in numbers) and not math.isnan(mean)}

    def to_sql(self, dialect: str = "spark") -> str:
        """The prediction as one expression, for "spark" or for "ansi" SQL (PostgreSQL, DuckDB, SQLite, Trino).

        A model of a vector column expects that column as an array.
        """
        if dialect not in ("spark", "ansi"):
            raise InputError(f"dialect must be 'spark' or 'ansi', not {dialect!r}.")
        quote = sql.SPARK if dialect == "spark" else sql.ANSI
        return quote.inverse_links[self.link](self.plus_offset_sql(self.without_offset_sql(quote), quote))

    def plus_offset_sql(self, value: str, quote: sql.Dialect = sql.SPARK) -> str:
        """An exposure that is not above zero gives a null."""
        if (column := self.offset or self.exposure) is None:
            return value
        given = quote.as_double(quote.name(column))
        return sql.total([value, given if self.offset else f"ln(CASE WHEN {given} > 0 THEN {given} END)"])

    def without_offset_sql(self, quote: sql.Dialect = sql.SPARK) -> str:
        """features @ coefficients + intercept."""
        features, staged = self.features, {each.column: each for each in self.inputs if each.is_feature}
        terms = [each.effect_sql(None, quote) for each in self.inputs if not each.is_feature]
        if features.vector:
            array = quote.name(features.columns[0])
            for j, effect in enumerate(self.coefficients):
                terms.append(
                    f"{features.number_sql(j, f'{array}[{j + quote.first_index}]', quote)} * {quote.number(effect)}"
                )
        for column, span in ({} if features.vector else features.spans()).items():
            effects = self.coefficients[span].tolist()
            if column in staged:
                terms.append(staged[column].effect_sql(effects, quote))
            elif column in features.levels:
                terms.append(features.effect_sql(column, effects, quote))
            else:
                terms.append(
                    f"{features.number_sql(span.start, quote.name(column), quote)} * {quote.number(effects[0])}"
                )
        return sql.total([*terms, quote.number(self.intercept)])


def _require_columns(data: Any, columns: Sequence[str]) -> None:
    names = list(data.keys()) if hasattr(data, "keys") else data.column_names
    for column in columns:
        if column not in names:
            raise InputError(f"The input has no column {column!r}. {nearest(column, map(str, names))}")


def _values_at(column: Any, chosen: Any) -> list[Any]:
    if not np.any(chosen):
        return []
    values = [column] * np.size(chosen) if is_one(column) else values_of(column)
    return [value for value, is_chosen in zip(values, np.ravel(chosen), strict=True) if is_chosen]


def _about_unseen(column: str, unseen: Counter[str], levels: Sequence[str]) -> str:
    commonest = unseen.most_common(MOST_NAMED)
    named = ", ".join(f"{text!r} ({rows:,})" for text, rows in commonest) + ", ..." * (len(unseen) > MOST_NAMED)
    by_folded = {level.casefold(): level for level in levels}
    alike = [by_folded[text.casefold()] for text, _ in commonest if text.casefold() in by_folded]
    hint = f" Letter case counts: the model has {alike[0]!r}." if alike else ""
    message = f"In {unseen.total():,} of the rows, column {column!r} has a level that the fit never saw: {named}."
    return f"{message} Such a level adds nothing to a prediction.{hint}"
