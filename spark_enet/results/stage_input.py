"""What a feature stage of Spark's does with a raw column's values, in Python and in SQL."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spark_enet import sql
from spark_enet.errors import InputError
from spark_enet.results import values
from spark_enet.results.levels import UNSEEN, as_text, is_missing

NUMBER, TEXT, INDEX, PRESENCE = "number", "text", "index", "presence"
_NUMBER_TYPES = "[a-z]*int|float|double|decimal.*"
_FLOAT_TEXT = re.compile(r"-?(\d+\.(0|\d*[1-9])(E-?\d+)?|Infinity)")
_EXACT_TEXT = re.compile(r"-?\d+(\.\d+)?")


@dataclass(frozen=True)
class StageInput:
    """A raw `column`, with an Imputer's `fill` for a null or NaN, as one stage reads it.

    read_as    the stage                         what a value gives             what is invalid
    number     a VectorAssembler, or the model   itself                         a null or NaN
    text       a StringIndexer                   its text's place in `levels`   a null, or another text
    index      a OneHotEncoder of raw numbers    its whole part                 NaN, or a number out of range
    presence   the one after such an encoder     nothing                        a null

    `handle_invalid` is the stage's "error", "skip" or "keep". `fitted_type` is the column's type in the training rows.
    Unless it `is_feature`, the input only decides which rows have a prediction.
    """

    column: str
    read_as: str = NUMBER
    handle_invalid: str = "keep"
    levels: list[str] = field(default_factory=list)
    fill: float | None = None
    fitted_type: str | None = None
    is_feature: bool = False

    def __post_init__(self) -> None:
        if self.read_as not in (NUMBER, TEXT, INDEX, PRESENCE) or self.handle_invalid not in ("error", "skip", "keep"):
            raise ValueError(f"no stage reads {self.read_as!r} under handleInvalid={self.handle_invalid!r}")

    @property
    def _accepted_types(self) -> str:
        """A pattern. An Imputer and an encoder take only numbers."""
        if self.fill is None and self.read_as == NUMBER:
            return f"^({_NUMBER_TYPES}|boolean)$"
        if self.fill is None and self.read_as == TEXT:
            return f"^({_NUMBER_TYPES}|string.*|(var)?char.*)$"
        return f"^({_NUMBER_TYPES})$"

    def _fill_for(self, type_name: str | None) -> Any:
        """Spark casts the fill to the column's type."""
        assert self.fill is not None
        if type_name is None and not float(self.fill).is_integer():
            raise InputError(
                f"An Imputer fills {self.column!r} with {self.fill:g}, or with {int(self.fill)} if it holds integers, "
                "and this model has no record of its type. Fit the Pipeline again, or predict from a pyarrow table."
            )
        return values.cast(self.fill, type_name)

    def _levels_for(self, type_name: str | None) -> list[str]:
        """As `text_of` spells them. Java before 19 gives some floats further digits, and decimals an exponent."""
        if type_name in values.FLOATS and self.fitted_type in (type_name, None):
            return [values.text_of(each, type_name) if _FLOAT_TEXT.fullmatch(each) else each for each in self.levels]
        if values.scale_of(type_name) and self.fitted_type != "string":
            return [format(Decimal(each), "f") if re.fullmatch(r"[-\d.]+E-\d+", each) else each for each in self.levels]
        return self.levels

    # In Python

    def read(self, column: Any) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """What each value gives, and whether it is invalid. A position is UNSEEN for none of the levels."""
        type_name = self._type_of(column)
        if self.read_as == TEXT:
            found = np.array(self._positions(column, type_name), dtype=float)
            invalid = found == UNSEEN
        elif self.read_as == NUMBER:
            found = self._numbers(column, type_name)
            invalid = np.isnan(found)
        else:
            numbers = self._numbers(column, type_name)
            is_null = np.isnan(numbers) & values.nulls_of(column, type_name)
            found = np.where((numbers >= 0) & (numbers < len(self.levels)), np.floor(numbers), UNSEEN)
            found[is_null] = np.nan
            invalid = is_null if self.read_as == PRESENCE else found == UNSEEN
        shape = () if values.is_one(column) else -1
        return found.reshape(shape), invalid.reshape(shape)

    def _type_of(self, column: Any) -> str | None:
        found = values.type_of(column, self.fitted_type)
        if found is not None and not re.match(self._accepted_types, found):
            raise InputError(
                f"Column {self.column!r} has type {found}, which the Pipeline's stages refuse. "
                f"Cast it to {self.fitted_type or 'the type that it had in the training rows'}."
            )
        if found == "bigint" and self.fill is not None and not values.has_own_type(column):
            return self.fitted_type or found  # the fill of [30, None] is that of [30.5, None]
        return found

    def _numbers(self, column: Any, type_name: str | None) -> NDArray[np.float64]:
        numbers = np.atleast_1d(values.numbers_of(column, f"Column {self.column!r}"))
        if self.fill is None or not np.isnan(numbers).any():
            return numbers
        return np.where(np.isnan(numbers), float(self._fill_for(type_name)), numbers)

    def _positions(self, column: Any, type_name: str | None) -> list[int]:
        if self.fill is not None:
            given = self._numbers(column, type_name).tolist()
        else:
            pairs = zip(values.values_of(column), values.nulls_of(column, type_name), strict=True)
            drops_nan = self.handle_invalid == "skip"
            given = [None if is_null or (drops_nan and is_missing(value)) else value for value, is_null in pairs]
        if type_name is None:  # the values are whole numbers, and the levels show how those were spelt
            type_name = "double" if any("." in level for level in self.levels) else "bigint"
        known = self._own_positions
        if (levels := self._levels_for(type_name)) is not self.levels:
            known = {level: position for position, level in enumerate(levels)}
        return [UNSEEN if value is None else known.get(values.text_of(value, type_name), UNSEEN) for value in given]

    @cached_property
    def _own_positions(self) -> dict[str, int]:
        return {level: position for position, level in enumerate(self.levels)}

    def refusal(self, value: Any) -> InputError:
        """For an invalid value, under handleInvalid="error"."""
        shown = "a missing value" if is_missing(value) else repr(as_text(value))
        stages = {TEXT: "StringIndexer never saw", INDEX: "OneHotEncoder never saw"}
        return InputError(
            f"Column {self.column!r} holds {shown}, which the Pipeline's {stages.get(self.read_as, 'stages refuse')}. "
            "Mend the value, or set the stage's handleInvalid to 'keep' or 'skip' and fit the Pipeline again."
        )

    # In SQL. Spark's can ask for a column's type. Standard SQL cannot, and takes it to be the `fitted_type`.

    def effect_sql(self, effects: Sequence[float] | None, dialect: sql.Dialect) -> str:
        """Its part in the linear predictor, which is zero without `effects`. It is null for no prediction."""
        if self.read_as in (TEXT, INDEX):
            effect = self._level_effect_sql(effects or [0.0] * len(self.levels), dialect)
        else:
            number = self._number_sql(dialect)
            if self.read_as == NUMBER and self.fill is None and self.handle_invalid != "keep":
                number = dialect.filled(number, "NULL")
            if effects is None:
                effect = f"CASE WHEN {number} IS NOT NULL THEN {dialect.number(0.0)} END"
            else:
                effect = f"{number} * {dialect.number(effects[0])}"
        if dialect is not sql.SPARK:
            return effect
        return f"IF(typeof({sql.name(self.column)}) RLIKE '{self._accepted_types}', {effect}, NULL)"

    def _number_sql(self, dialect: sql.Dialect) -> str:
        number = dialect.as_double(dialect.name(self.column))
        if self.fill is None:
            return number
        if dialect is sql.SPARK:
            return dialect.filled(number, self._as_own_type_sql(sql.number(self.fill), "DOUBLE"))
        return dialect.filled(number, dialect.number(float(self._fill_for(self.fitted_type))))

    def _as_own_type_sql(self, number: str, target: str) -> str:
        """In Spark's SQL, a double that is cast to the column's type, and then to the `target`."""
        own = f"typeof({sql.name(self.column)})"
        rounded = f"format_string(concat('%.', regexp_extract({own}, ',([0-9]+)', 1), 'f'), {number})"
        return (
            f"CASE WHEN {own} LIKE '%int' THEN CAST(try_cast({number} AS BIGINT) AS {target}) "
            f"WHEN {own} = 'float' THEN CAST(CAST({number} AS FLOAT) AS {target}) "
            f"WHEN {own} LIKE 'decimal%' THEN CAST({rounded} AS {target}) ELSE CAST({number} AS {target}) END"
        )

    def _level_effect_sql(self, effects: Sequence[float], dialect: sql.Dialect) -> str:
        by_level = dict(zip(self.levels, effects, strict=True))
        of_other = dialect.number(0.0) if self.handle_invalid == "keep" else "NULL"
        if not by_level:
            return of_other
        if self.read_as == INDEX:
            number = self._number_sql(dialect)
            in_range = f"{number} >= 0 AND {number} < {len(self.levels)}"
            found = dialect.look_up(dialect.as_text(f"CAST(floor({number}) AS INTEGER)"), by_level)
            return f"CASE WHEN {in_range} THEN {found} WHEN {number} IS NOT NULL THEN {of_other} END"
        if dialect is sql.SPARK:
            found = dialect.look_up(self._spark_text_sql(), by_level)
        elif self._is_text_in_ansi():
            found = dialect.look_up(dialect.as_text(dialect.name(self.column)), by_level)
        else:
            found = self._by_number_sql(dict(zip(self._levels_for(self.fitted_type), effects, strict=True)))
        return f"coalesce({found}, {of_other})"

    def _spark_text_sql(self) -> str:
        name = sql.name(self.column)
        if self.fill is not None:
            return self._as_own_type_sql(sql.SPARK.filled(sql.SPARK.as_double(name), sql.number(self.fill)), "STRING")
        text = sql.SPARK.as_text(name)
        if self.handle_invalid == "skip" and "NaN" in self.levels:  # the number is dropped, and the text is a level
            return f"IF(typeof({name}) IN ('float', 'double'), nullif({text}, 'NaN'), {text})"
        return text

    def _is_text_in_ansi(self) -> bool:
        if self.fitted_type is not None:
            return self.fitted_type == "string"
        if self.fill is not None or all(map(_FLOAT_TEXT.fullmatch, self.levels)):
            raise InputError(
                f"Standard SQL needs the type of {self.column!r}, of which this model has no record. "
                "Fit the Pipeline again."
            )
        return True

    def _by_number_sql(self, by_level: Mapping[str, float]) -> str:
        """In standard SQL, numbers are compared as numbers, since each database spells them in its own way."""
        ansi, name = sql.ANSI, sql.ANSI.name(self.column)
        fill = None if self.fill is None else self._fill_for(self.fitted_type)
        if self.fitted_type not in values.FLOATS:
            number = name if fill is None else f"coalesce({name}, {values.text_of(fill, self.fitted_type)})"
            return _switch(number, {level: each for level, each in by_level.items() if _EXACT_TEXT.fullmatch(level)})
        number = ansi.filled(ansi.as_double(name), "NULL" if fill is None else ansi.number(float(fill)))
        is_negative, largest = f"{ansi.as_text(number)} LIKE '-%'", ansi.number(sys.float_info.max)
        special = {  # equality cannot tell these
            "-0.0": f"{number} = 0 AND {is_negative}",
            "Infinity": f"{number} > {largest}",
            "-Infinity": f"{number} < -{largest}",
        }
        branches = " ".join(
            f"WHEN {test} THEN {ansi.number(by_level[level]) if level in by_level else 'NULL'}"
            for level, test in special.items()
        )
        ordinary = {
            ansi.number(float(values.cast(level, self.fitted_type))): effect
            for level, effect in by_level.items()
            if _FLOAT_TEXT.fullmatch(level) and level not in special
        }
        return f"CASE {branches} ELSE {_switch(number, ordinary)} END"


def _switch(number: str, effects: Mapping[str, float]) -> str:
    """In standard SQL, the effect under the literal that equals the number; or null."""
    branches = " ".join(f"WHEN {literal} THEN {sql.ANSI.number(effect)}" for literal, effect in effects.items())
    return f"CASE {number} {branches} END" if effects else "NULL"
