"""A time zone's offsets from UTC, as the JVM has them."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.sql import SparkSession

from spark_enet.runtime.handles import jvm_class
from spark_enet.sources.query.calendar import SECOND, Zone

FIRST_SECOND, LAST_SECOND = -2_208_988_800, 2_840_140_800  # the years 1900 and 2060 begin

_zones: dict[str, Zone] = {}


def zone_of(spark: SparkSession, zone_id: Any) -> Zone:
    """From a java.time.ZoneId. It takes a few calls for each change of the clocks, and so is kept."""
    if (name := zone_id.getId()) not in _zones:
        rules, instant = zone_id.getRules(), jvm_class(spark, "java.time.Instant").ofEpochSecond(FIRST_SECOND)
        changes, offsets = [], [rules.getOffset(instant).getTotalSeconds()]
        while (change := rules.nextTransition(instant)) is not None and (
            second := change.toEpochSecond()
        ) < LAST_SECOND:
            changes.append(second)
            offsets.append(change.getOffsetAfter().getTotalSeconds())
            instant = change.getInstant()
        zone = Zone(SECOND * np.array(changes, dtype=np.int64), SECOND * np.array(offsets, dtype=np.int64))
        _zones[name] = zone if change is None else replace(zone, end=SECOND * LAST_SECOND)
    return _zones[name]
