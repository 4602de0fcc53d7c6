"""Comparing as Spark SQL does. It serves arrays, and the pyarrow expressions of a `ParquetSource`'s filter."""

from typing import Any

import pyarrow.compute as pc

KERNELS = {
    "=": pc.equal,
    "==": pc.equal,
    "!=": pc.not_equal,
    "<": pc.less,
    "<=": pc.less_equal,
    ">": pc.greater,
    ">=": pc.greater_equal,
}


def compare_floats(op: str, left: Any, right: Any) -> Any:
    """NaN equals itself, and is above every other number. A null gives a null."""
    left_is_nan, right_is_nan = pc.is_nan(left), pc.is_nan(right)
    return pc.if_else(
        pc.or_kleene(left_is_nan, right_is_nan), KERNELS[op](left_is_nan, right_is_nan), KERNELS[op](left, right)
    )
