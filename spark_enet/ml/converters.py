"""Type converters for params, which also check the range."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from spark_enet.results.levels import as_text
from spark_enet.sources.columns.roles import MOST_FREQUENT


@dataclass(frozen=True)
class Converter:
    """`convert` raises a ValueError that says what it wants. The type that it `gives` is written as in source code, and
    so is the one that it `takes`.
    """

    convert: Callable[[Any], Any]
    gives: str
    takes: str


def number(low: float, high: float = math.inf, *, above: bool = False) -> Converter:
    wanted = f"a number {'above' if above else 'of at least'} {low:g}" + (f" and at most {high:g}" * (high < math.inf))

    def convert(value: Any) -> float:
        real = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
        if not real or not low <= value <= high or (above and value == low):
            raise ValueError(wanted)
        return float(value)

    return Converter(convert, "float", "float")


def whole(low: int | None = None) -> Converter:
    def convert(value: Any) -> int:
        integral = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        if not integral or isinstance(value, bool) or (low is not None and value < low):
            raise ValueError("a whole number" + ("" if low is None else f" of at least {low}"))
        return int(value)

    return Converter(convert, "int", "int")


def _flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError("True or False")
    return bool(value)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("a column name")
    return str(value)


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError("a folder's path")
    return str(os.fspath(value))


def one_of(*choices: str) -> Converter:
    def convert(value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError("one of " + ", ".join(map(repr, choices)))
        return str(value)

    return Converter(convert, "str", "str")


def in_any_case(*choices: str) -> Converter:
    """As Spark takes the name of a family or a link. It is kept as it was written."""

    def convert(value: Any) -> str:
        one_of(*choices).convert(value.lower() if isinstance(value, str) else value)
        return str(value)

    return Converter(convert, "str", "str")


def list_of(item: Converter, *, may_be_empty: bool = False) -> Converter:
    def convert(values: Any) -> list[Any]:
        if isinstance(values, str | bytes | dict) or not isinstance(values, Iterable):
            raise ValueError("a list")
        try:
            converted = [item.convert(value) for value in values]
        except ValueError as error:
            raise ValueError(f"a list in which each entry is {error}") from None
        if not converted and not may_be_empty:
            raise ValueError("a list with at least one entry")
        return converted

    return Converter(convert, f"list[{item.gives}]", f"Iterable[{item.takes}]")


def _reference_levels(value: Any) -> Any:
    def level(each: Any) -> str:
        if not isinstance(each, str | Real | np.bool_):
            raise ValueError(f"{MOST_FREQUENT!r}, or a level for each column as a dict or a list")
        return as_text(each)

    if isinstance(value, Mapping):
        return {_text(column): level(each) for column, each in value.items()}
    if isinstance(value, str) or not isinstance(value, Iterable):
        return level(value if value == MOST_FREQUENT else None)
    return [level(each) for each in value]


def per_feature(unbounded: float | None = None) -> Converter:
    """Factors; or bounds, among which `unbounded` is kept as None, since JSON has no infinity."""
    finite = number(0 if unbounded is None else -math.inf)
    wanted = "a number of at least 0" if unbounded is None else f"a finite number, {unbounded} or None"

    def item(value: Any) -> float | None:
        return None if unbounded is not None and (value is None or value == unbounded) else finite.convert(value)

    def convert(value: Any) -> Any:
        value = value.toArray() if hasattr(value, "toArray") else value
        try:
            if isinstance(value, Mapping):
                return {_text(name): item(each) for name, each in value.items()}
            return [*map(item, value)] if isinstance(value, Iterable) and not isinstance(value, str) else item(value)
        except ValueError:
            raise ValueError(f"{wanted}, or a list or a dict by name of such") from None

    return Converter(
        convert,
        "float | list[float | None] | dict[str, float | None]",
        "float | Iterable[float | None] | Mapping[str, float | None] | Vector",
    )


def _numbers(value: Any, dimensions: int, wanted: str) -> Any:
    with suppress(TypeError, ValueError):
        numbers = np.array(value.toArray() if hasattr(value, "toArray") else value, dtype=float)
        if numbers.ndim == dimensions and not np.isnan(numbers).any():
            return numbers
    raise ValueError(wanted)


def _matrix(value: Any) -> Any:
    from pyspark.ml.linalg import DenseMatrix  # the command line does not wait for this import

    numbers = _numbers(value, 2, "a Matrix")
    return DenseMatrix(numbers.shape[0], numbers.shape[1], numbers.ravel(order="F"))


def _vector(value: Any) -> Any:
    from pyspark.ml.linalg import DenseVector

    return DenseVector(_numbers(value, 1, "a Vector"))


matrix = Converter(_matrix, "Matrix", "Matrix")
vector = Converter(_vector, "Vector", "Vector | Iterable[float]")
flag = Converter(_flag, "bool", "bool")
text = Converter(_text, "str", "str")
path = Converter(_path, "str", "str | PathLike[str]")
reference_levels = Converter(
    _reference_levels, "str | list[str] | dict[str, str]", "str | Iterable[str | float] | Mapping[str, str | float]"
)
