"""Values that are written as text, in a partition's folder name or in a filter, typed as Spark types them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import pyarrow as pa

_DAY = r"\d{4}-\d\d-\d\d"
_PARTITION_TYPES: list[tuple[str, Callable[[str], Any], pa.DataType]] = [
    (r"[-+]?\d+", int, pa.int64()),
    (r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|NaN|Infinity)", float, pa.float64()),
    (_DAY, date.fromisoformat, pa.date32()),
    (_DAY + r"( \d\d:\d\d:\d\d(\.\d{1,6})?)?", lambda text: _timestamp(text), pa.timestamp("us")),
]
_EPOCH = datetime(1970, 1, 1)


def typed_partition(texts: Sequence[str | None], *, dates: bool = True) -> pa.Array:
    for pattern, parse, kind in _PARTITION_TYPES[: None if dates else 2]:
        if all(text is None or re.fullmatch(pattern, text, re.ASCII) for text in texts):
            if kind == pa.float64() and all(text is None or text.isdigit() for text in texts):
                break  # too long for 64 bits, and a double would make neighbours equal
            with suppress(ValueError, OverflowError):
                return pa.array([None if text is None else parse(text) for text in texts], kind)
    return pa.array(texts, pa.string())


def microseconds(kind: pa.DataType, value: Any, zone: str, is_instant: bool) -> int:
    """Since 1970, as a column of that kind counts them."""
    moment = _timestamp(value[:10] if isinstance(value, str) and pa.types.is_date(kind) else value)
    if is_instant:
        since = instant(moment, zone) - _EPOCH.replace(tzinfo=timezone.utc)
    else:
        since = (moment.astimezone(_zone(zone)).replace(tzinfo=None) if moment.tzinfo else moment) - _EPOCH
    return since // timedelta(microseconds=1)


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
