"""The parts of dates and times. A date is days since 1970, and a time is microseconds since then in UTC."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_enet.core.data.matrices import Array

SECOND = 1_000_000
DAY = 86_400 * SECOND
LAST_DAY = 2_932_896  # 9999-12-31
# Under the names of Spark's classes. Its week starts at 1 on Sunday, or for weekday at 0 on Monday.
DATE_PARTS: dict[str, Callable[[pa.Array], pa.Array]] = {
    "Year": pc.year,
    "Quarter": pc.quarter,
    "Month": pc.month,
    "DayOfMonth": pc.day,
    "DayOfYear": pc.day_of_year,
    "DayOfWeek": partial(pc.day_of_week, count_from_zero=False, week_start=7),
    "WeekDay": pc.day_of_week,
}


@dataclass(frozen=True)
class Zone:
    """A time zone by the JVM's own rules, which may be of another year's edition than Python's.

    Its offset from UTC is `offsets[k]` once k of the ascending `changes` have come. Nothing is known from `end` on.
    """

    changes: Array
    offsets: Array
    end: int = LAST_DAY * DAY

    def on_the_clock(self, times: Array) -> Array:
        return times + self.offsets[np.searchsorted(self.changes, times, side="right")]


UTC = Zone(np.zeros(0, dtype=np.int64), np.zeros(1, dtype=np.int64))
