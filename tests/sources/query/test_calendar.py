"""The parts of dates and times are Spark's, in every kind of time zone."""

import numpy as np
import pyarrow as pa
import pytest

from spark_enet.errors import Unreadable
from tests.sources.query.rows import assert_same_rows, read_by_spark, read_directly
from tests.support import write_parquet

PARTS = ["year", "quarter", "month", "dayofmonth", "dayofyear", "dayofweek", "weekday"]
FEATURES = [f"{part}({column})" for column in ("day", "instant", "clock") for part in PARTS] + [
    "hour(instant)",
    "hour(clock)",
]


def parts_of(spark, folder, zone, seconds):
    session, mask = spark.newSession(), np.arange(len(seconds)) == 1
    session.conf.set("spark.sql.session.timeZone", zone)
    columns = {
        "day": pa.array((seconds // 86_400).astype("i4"), pa.date32(), mask=mask),
        "instant": pa.array(seconds * 10**6, pa.timestamp("us", "UTC"), mask=mask),
        "clock": pa.array(seconds * 1000, pa.timestamp("ms"), mask=mask),
        "id": np.arange(len(seconds)),
    }
    named = [f"{feature} AS f{at}" for at, feature in enumerate(FEATURES)]
    frame = session.read.parquet(write_parquet(folder, columns)).selectExpr(*named, "id")
    return frame, frame.columns[:-1]


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("zone", ["America/New_York", "UTC", "+05:45", "Australia/Lord_Howe", "Pacific/Apia"])
def test_the_parts_are_sparks(spark, tmp_path, zone):
    """Any time from 1901 to 2059, and each side of every half hour on the days when New York's clocks changed."""
    changes = np.add.outer([1_710_028_800, 1_730_592_000], 1800 * np.arange(48)).ravel()
    seconds = np.concatenate([np.random.default_rng(0).integers(-21 * 10**8, 28 * 10**8, 3000), changes, changes - 1])
    frame, features = parts_of(spark, tmp_path, zone, seconds)
    assert_same_rows(read_directly(frame, features), read_by_spark(frame, features))


def test_a_time_beyond_the_known_changes_of_the_clocks_is_left_to_spark(spark, tmp_path):
    with pytest.raises(Unreadable, match="too far ahead"):
        read_directly(*parts_of(spark, tmp_path, "Europe/Paris", np.array([4 * 10**9])))
