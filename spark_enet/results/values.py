"""A column in Python, be it one value, a list, or numpy's, pandas' or pyarrow's: its values and its type in Spark.

Types have Spark's names, and every type of integers is "bigint".
"""

from __future__ import annotations

import re
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spark_enet.errors import InputError
from spark_enet.results.levels import as_text, float_text, is_missing

FLOATS: dict[str | None, Any] = {"float": np.float32, "double": np.float64}
_DECIMALS = Context(prec=400, rounding=ROUND_HALF_UP)  # as Spark rounds, with room for any double
# By how the name begins that Python, numpy, pandas or pyarrow gives a type.
_TYPES = {
    r"u?int\d*\b": "bigint",
    r"float(16|32)|halffloat": "float",
    r"float|double": "double",
    r"(large_)?str(ing|_|\b)|<u": "string",
    r"bool": "boolean",
}


def is_one(column: Any) -> bool:
    return isinstance(column, str | bytes) or not hasattr(column, "__len__")


def values_of(column: Any) -> Any:
    if is_one(column):
        return [column]
    if _container_type(column) == "float32":
        return np.asarray(column)  # as a Python float, 0.1 would be spelt 0.10000000149011612
    if str(getattr(column, "type", "")) in ("string", "large_string"):
        column = column.cast("large_binary")  # it may not be UTF-8
    return column.to_pylist() if hasattr(column, "to_pylist") else column


def numbers_of(values: Any, what: str) -> NDArray[np.float64]:
    try:
        if hasattr(values, "isna") and hasattr(values, "to_numpy"):  # pandas' own NA is no float
            values = values.astype(object).where(values.notna(), np.nan) if np.any(values.isna()) else values
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers, in rows of one length: {error}") from None


def nulls_of(column: Any, type_name: str | None) -> NDArray[np.bool_]:
    """NaN stands for a null in pandas, in numpy and among texts. Elsewhere it is a number."""
    if hasattr(column, "is_null"):
        return np.asarray(column.is_null())
    if hasattr(column, "dtype") or type_name not in FLOATS:
        return np.array([is_missing(value) for value in values_of(column)], dtype=bool)
    return np.array([is_missing(value) and not isinstance(value, float) for value in values_of(column)], dtype=bool)


def _container_type(column: Any) -> str:
    name = str(getattr(column, "type", getattr(column, "dtype", "object")))
    return "float32" if name in ("float", "float[pyarrow]") else name  # pyarrow's float is not Python's


def has_own_type(column: Any) -> bool:
    """Whether the container says what it holds, as a list does not."""
    return not re.match("object|category|dictionary|null", _container_type(column))


def _sparks_name(name: str) -> str:
    if decimal := re.match(r"decimal\d+\(\d+, (\d+)\)", name):
        return f"decimal(38,{decimal[1]})"
    return next((sparks for pattern, sparks in _TYPES.items() if re.match(pattern, name.lower())), name)


def type_of(column: Any, fitted: str | None) -> str | None:
    """The column's own type. Where Python cannot show that, it is the `fitted` type, which may be unknown.

    Python has no type for a lone null, and no float of 32 bits. pandas and numpy turn integers with nulls into floats.
    """
    if _container_type(column) == "float64" and fitted in ("bigint", None):
        numbers = np.ravel(column)
        present = numbers[~np.isnan(numbers)]
        are_whole = np.isfinite(present).all() and (present == np.floor(present)).all()
        if are_whole and (fitted == "bigint" or len(present) < len(numbers)):
            return fitted
    if has_own_type(column):
        return _sparks_name(_container_type(column))
    values = [value for value in values_of(column) if not is_missing(value)]
    found = {_sparks_name(kind.__name__) for kind in set(map(type, values))}
    if not found or (found == {"double"} and fitted == "float"):
        return fitted
    if others := found - {"bigint", "float", "double", "Decimal", "string"}:
        return min(others)
    widest = next(name for name in ("string", "double", "float", "Decimal", "bigint") if name in found)
    if widest != "Decimal":
        return widest
    places = max(-int(Decimal(value).as_tuple().exponent) for value in values)
    return f"decimal(38,{max(places, scale_of(fitted) or 0)})"


def scale_of(type_name: str | None) -> int | None:
    """The places of a decimal type."""
    found = re.fullmatch(r"decimal\(\d+,(\d+)\)", type_name or "")
    return int(found[1]) if found else None


def cast(value: Any, type_name: str | None) -> Any:
    """As Spark casts a number: it is cut to an integer, or rounded to a float's bits or a decimal's places."""
    if type_name == "bigint":
        return int(value)
    if (scale := scale_of(type_name)) is not None:
        return _DECIMALS.quantize(Decimal(str(value)), Decimal(1).scaleb(-scale)) or Decimal(0).scaleb(-scale)
    return FLOATS.get(type_name, np.float64)(value)


def text_of(value: Any, type_name: str | None) -> str:
    """As Spark casts a value of that type to text."""
    if type_name == "string":
        return as_text(value)
    number = cast(value, type_name)
    if isinstance(number, np.floating):
        return float_text(number)
    return format(Decimal(number), "f")
