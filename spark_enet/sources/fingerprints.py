"""A short text that stands for a value, and is the same in every process."""

import hashlib
import json
import pickle
from dataclasses import fields, is_dataclass
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow.compute as pc


def fingerprint(*values: Any) -> str:
    """128 bits, in hexadecimal. A value of a type that is not known here raises a TypeError."""
    return hashlib.sha256(_ENCODER.encode(values).encode()).hexdigest()[:32]


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return [type(value).__name__, *(getattr(value, field.name) for field in fields(value))]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, pc.Expression):  # its text leaves out most of a long list
        return pickle.dumps(value, protocol=5).hex()
    if isinstance(value, date | time | timedelta | Decimal | bytes | bytearray):
        return repr(value)
    raise TypeError(f"There is no fingerprint for a {type(value).__name__}.")


_ENCODER = json.JSONEncoder(default=_plain, sort_keys=True)
