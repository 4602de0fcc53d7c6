"""Which rows of a Parquet table count: partition values typed, and conditions decided, as Spark does it."""

import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from functools import reduce
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_enet.core.data.matrices import Array
from spark_enet.errors import InputError, first_line, nearest
from spark_enet.sources.parquet.extents import INTEGER, ORDERS, TEXT, TIME, Limit, in_byte_order
from spark_enet.sources.query.comparison import KERNELS, compare_floats

_DAY = r"\d{4}-\d\d-\d\d"
_PARTITION_TYPES: list[tuple[str, Callable[[str], Any], pa.DataType]] = [
    (r"[-+]?\d+", int, pa.int64()),
    (r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|NaN|Infinity)", float, pa.float64()),
    (_DAY, date.fromisoformat, pa.date32()),
    (_DAY + r"( \d\d:\d\d:\d\d(\.\d{1,6})?)?", lambda text: _timestamp(text), pa.timestamp("us")),
]
MOST_LISTED = 100  # values of an "in" that are tried against each file's bounds
_EPOCH = datetime(1970, 1, 1)


def typed_partition(texts: Sequence[str | None], *, dates: bool = True) -> pa.Array:
    for pattern, parse, kind in _PARTITION_TYPES[: None if dates else 2]:
        if all(text is None or re.fullmatch(pattern, text, re.ASCII) for text in texts):
            if kind == pa.float64() and all(text is None or text.isdigit() for text in texts):
                break  # too long for 64 bits, and a double would make neighbours equal
            with suppress(ValueError, OverflowError):
                return pa.array([None if text is None else parse(text) for text in texts], kind)
    return pa.array(texts, pa.string())


def conditions(given: Any) -> Any:
    """A pyarrow expression as it is; tuples as alternatives, each a list of (column, operator, value) to meet."""
    if given is None or isinstance(given, pc.Expression):
        return given
    groups = []
    with suppress(TypeError, ValueError, LookupError):
        listed = [given] if isinstance(given[0][0], str) else given
        groups = [[(name, op, value) for name, op, value in group] for group in listed]
    operators = (*KERNELS, "in", "not in")
    if not groups or not all(group and all(op in operators for _, op, _ in group) for group in groups):
        raise InputError(
            f"filter={given!r} is neither a pyarrow expression nor a list such as [('year', '>=', 2020)]. For a "
            "condition in SQL, fit spark.read.parquet(path).where(condition)."
        )
    return [[(name, op, _operand(name, op, value)) for name, op, value in group] for group in groups]


def _operand(name: str, op: str, value: Any) -> Any:
    """A list of values for "in" and "not in", and one value for a comparison. A text is one value."""
    is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes | bytearray | pa.Scalar)
    if is_list != ("in" in op):
        wanted = "one value; for several, use 'in' or 'not in'" if is_list else f"a list, such as [{value!r}]"
        raise InputError(f"In the filter {(name, op, value)!r:.200}, {op!r} takes {wanted}.")
    return [_plain(each) for each in value] if is_list else _plain(value)


def with_table_names(groups: Sequence[Any], fields: Sequence[pa.Field]) -> list[Any]:
    """The conditions, with each column's name as the table spells it."""

    def spelled(name: str) -> str:
        alike = [f for f in fields if f.name == name] or [f for f in fields if f.name.lower() == str(name).lower()]
        if not alike:
            raise InputError(f"The filter names no column: {name!r}. {nearest(str(name), (f.name for f in fields))}")
        return alike[0].name

    return [[(spelled(name), op, value) for name, op, value in group] for group in groups]


def _plain(value: Any) -> Any:
    """Python's own type, for a scalar of numpy or pyarrow."""
    if isinstance(value, np.generic):
        return (value.astype("datetime64[us]") if isinstance(value, np.datetime64) else value).item()
    return value.as_py() if isinstance(value, pa.Scalar) else value


def _any(terms: Sequence[pc.Expression]) -> pc.Expression:
    """As a balanced tree, since a list may have thousands of values."""
    half = len(terms) // 2
    return _any(terms[:half]) | _any(terms[half:]) if half else terms[0] if terms else pc.scalar(False)


@dataclass(frozen=True)
class Condition:
    """An expression, and the columns that it reads. It may be known to be a `limit`, or the AND of its `parts`."""

    expression: pc.Expression
    fields: tuple[pa.Field, ...]
    limit: Limit | None = None
    parts: tuple["Condition", ...] = ()

    @property
    def terms(self) -> Sequence["Condition"]:
        """A row must meet them all."""
        return self.parts or [self]

    @classmethod
    def all_of(cls, terms: Sequence["Condition"]) -> "Condition | None":
        if not terms:
            return None
        fields = {field.name: field for term in terms for field in term.fields}
        return cls(reduce(operator.and_, (term.expression for term in terms)), (*fields.values(),), parts=(*terms,))

    @classmethod
    def of(cls, given: Any, fields: Sequence[pa.Field], instants: set[str], zone: str) -> "Condition":
        """`instants` are the timestamp columns that hold UTC, and `zone` is the session's."""

        def term(name: str, op: str, value: Any) -> Condition:
            field = next(field for field in fields if field.name == name)
            arguments = (field, op, value, zone, name in instants)
            return cls(_term(*arguments), (field,), _limit(*arguments))

        def binds(kept: Sequence[pa.Field]) -> bool:
            with suppress(pa.ArrowException):
                return pa.schema(kept).empty_table().filter(expression) is not None
            return False

        try:
            expression, alternatives = given, []
            if isinstance(given, list):
                groups = ([term(*each) for each in group] for group in with_table_names(given, fields))
                alternatives = list(filter(None, map(cls.all_of, groups)))
                expression = _any([each.expression for each in alternatives])
            pa.schema(fields).empty_table().filter(expression)
        except InputError:
            raise
        except (pa.ArrowException, TypeError, ValueError, LookupError, OverflowError) as error:
            raise InputError(f"The filter {given} does not fit the table: {first_line(error)}") from None
        if len(alternatives) == 1:
            return alternatives[0]
        # An expression does not list its columns, so find those without which it cannot be evaluated.
        mentioned = [field for field in fields if field.name in str(expression)]
        return cls(
            expression, tuple(f for f in mentioned if not binds([other for other in mentioned if other is not f]))
        )


def _limit(field: pa.Field, op: str, value: Any, zone: str, is_instant: bool) -> Limit | None:
    """The same term, if a file's minimum and maximum can decide it."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if op not in ORDERS or value is None:
        return None
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return Limit(field.name, TIME, op, _microseconds(kind, value, zone, is_instant))
    if pa.types.is_signed_integer(kind) and type(value) is int:
        return Limit(field.name, INTEGER, op, value)
    if kind in (pa.string(), pa.large_string()) and type(value) is str:
        return Limit(field.name, TEXT, op, in_byte_order(value))
    return None


def _microseconds(kind: pa.DataType, value: Any, zone: str, is_instant: bool) -> int:
    """Since 1970, as a column of that kind counts them."""
    moment = _timestamp(value[:10] if isinstance(value, str) and pa.types.is_date(kind) else value)
    if is_instant:
        since = instant(moment, zone) - _EPOCH.replace(tzinfo=timezone.utc)
    else:
        since = (moment.astimezone(_zone(zone)).replace(tzinfo=None) if moment.tzinfo else moment) - _EPOCH
    return since // timedelta(microseconds=1)


def _term(field: pa.Field, op: str, value: Any, zone: str, is_instant: bool) -> pc.Expression:
    """True only where SQL's is: never for a null."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    column, never = pc.field(field.name), pc.scalar(False)
    if op in ("in", "not in"):
        values = [each for each in value if each is not None]
        plain = (pa.types.is_integer(kind), int), (pa.types.is_string(kind) or pa.types.is_large_string(kind), str)
        if values and any(fits and all(type(each) is python for each in values) for fits, python in plain):
            among = (column.cast(pa.int64()) if type(values[0]) is int else column).isin(values)
        else:
            among = _any([_term(field, "=", each, zone, is_instant) for each in values])
        return column.is_valid() & (among if op == "in" else ~among if len(values) == len(value) else never)
    if value is None:
        return never
    if pa.types.is_floating(kind) and not isinstance(value, str):
        return compare_floats(op, column.cast(pa.float64(), safe=False), pc.scalar(float(value)))
    compare = KERNELS[op]
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        stored = column.cast(pa.timestamp("us"), safe=False).cast(pa.int64())
        return compare(stored, _microseconds(kind, value, zone, is_instant))
    if pa.types.is_decimal(kind) and isinstance(value, int | Decimal):
        with suppress(pa.ArrowInvalid):  # pyarrow 14 compares decimals of different scales wrongly
            return compare(column, pa.scalar(Decimal(value), kind))
        value = float(value)  # the column cannot hold it
    if isinstance(value, float) and (pa.types.is_integer(kind) or pa.types.is_decimal(kind)):
        return _term(field.with_type(pa.float64()), op, value, zone, is_instant)
    return compare(column, value)


def possible(
    groups: Sequence[Any],
    lowest: Mapping[str, pa.Array],
    highest: Mapping[str, pa.Array],
    files: int,
    instants: set[str],
    zone: str,
) -> list[int]:
    """The files in which the conditions may hold, by a Delta log's minima and maxima.

    A maximum is no bound for floats, as it passes over NaN, or for text, which is cut short; a time's is cut to the
    millisecond.
    """

    def holds(bounds: Mapping[str, pa.Array], name: str, op: str, value: Any) -> Array:
        values, found = bounds.get(name), np.zeros(files, dtype=bool)
        if values is None or pa.types.is_decimal(values.type) or pa.types.is_float32(values.type):
            return found
        if bounds is highest and pa.types.is_timestamp(values.type):
            values = pc.add(values, pa.scalar(timedelta(milliseconds=1)))
        elif bounds is highest and not (pa.types.is_integer(values.type) or pa.types.is_date(values.type)):
            return found
        if pa.types.is_floating(values.type):
            values = pc.if_else(pc.is_finite(values), values, None)
        table = pa.table({"value": values, "file": np.arange(files)})
        found[table.filter(_term(table.field("value"), op, value, zone, name in instants))["file"].to_numpy()] = True
        return found

    def ruled_out(name: str, op: str, value: Any) -> Array:
        if op == "in":
            return np.all(
                [np.ones(files, dtype=bool), *(ruled_out(name, "=", each) for each in value[:MOST_LISTED])], axis=0
            ) & (len(value) <= MOST_LISTED)
        below = holds(lowest, name, ">=" if op == "<" else ">", value) if op in ("<", "<=", "=", "==") else False
        above = holds(highest, name, "<=" if op == ">" else "<", value) if op in (">", ">=", "=", "==") else False
        return np.zeros(files, dtype=bool) | below | above

    by_group = [np.any([ruled_out(*each) for each in group], axis=0) for group in groups]
    return np.flatnonzero(~np.all(by_group, axis=0)).tolist()


def instant(value: Any, zone: str) -> datetime:
    """A time without a zone is in this one."""
    moment = _timestamp(value)
    return moment if moment.tzinfo else moment.replace(tzinfo=_zone(zone))


def _timestamp(value: Any) -> datetime:
    if isinstance(value, str):  # Python 3.10 takes three or six digits of a second, and no Z
        return datetime.fromisoformat(re.sub(r"\.\d+", lambda m: m[0].ljust(7, "0"), value.replace("Z", "+00:00")))
    return value if isinstance(value, datetime) else datetime.combine(value, time())


def _zone(name: str) -> tzinfo:
    if offset := re.fullmatch(r"(?:UTC|GMT|UT)?([-+])(\d\d?):?(\d\d)?", name):
        return timezone(int(offset[1] + "1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    return timezone.utc if name in ("UTC", "Etc/UTC", "GMT", "Z") else ZoneInfo(name)
