"""Awkward tables, and the rows that we and Spark make of a plan."""

import datetime
import decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from spark_enet.core.data.matrices import dense
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.direct import bind_directly

DOUBLES = [None, np.nan, -0.0, 0.0, np.inf, -np.inf, 1.0, -1.0, 2.5, 1e308, -3e9, 0.1]
TEXTS = [None, "", "a", "B", "é", "z, y", "日本", "\U0001f600", "\uff5e", "null"]


def awkward_table(rng, rows, start):
    """Few values in each column, so that a sort meets many ties. The columns t, m and b can only be sorted by."""

    def some(values, kind):
        return pa.array([values[at] for at in rng.integers(len(values), size=rows)], kind)

    days = [None, *(datetime.date(2024, 1, day) for day in (1, 2, 30))]
    times = [None, *(datetime.datetime(2024, 1, 1, hour) for hour in (1, 23))]
    columns = {
        "d": some(days, pa.date32()),
        "s": some(TEXTS, pa.string()),
        "x": some(DOUBLES, pa.float64()),
        "f": some([None, np.nan, -0.0, 0.0, 0.1, 7.0, np.inf], pa.float32()),
        "i": some([None, 0, 1, -7, 3, 100], pa.int32()),
        "l": some([None, 0, 2**62, -(2**63), 2**53 + 1, 5], pa.int64()),
        "k": some([None, True, False], pa.bool_()),
        "t": some(times, pa.timestamp("us", "UTC")),
        "m": some([None, decimal.Decimal("-1.50"), decimal.Decimal("2.25")], pa.decimal128(9, 2)),
        "b": some([None, b"", b"\xff", b"a"], pa.binary()),
        "c": some(["p", "q", "r", "é"], pa.string()),
        "u": rng.lognormal(size=rows),
        "n": rng.integers(0, 4, rows).astype("i2"),
        "id": np.arange(start, start + rows),
    }
    return pa.table(columns)


def write_awkward(folder, seed=0):
    """Two Hive partitions, of files with many row groups."""
    rng = np.random.default_rng(seed)
    for number, rows in enumerate((300, 40, 160)):
        (part := folder / f"p={number % 2}").mkdir(exist_ok=True)
        table = awkward_table(rng, rows, 1000 * number)
        pq.write_table(table, part / f"part {number}.parquet", row_group_size=45, use_dictionary=number != 1)
    return str(folder)


def in_order(rows):
    """By the label, which is the last column."""
    rows = np.array(rows, dtype=float)
    return rows[np.argsort(rows[:, -1], kind="stable")] if len(rows) else np.zeros((0, 0))


def roles_for(features):
    return Roles((features,), True, "id") if isinstance(features, str) else Roles(tuple(features), False, "id")


def read_directly(frame, features):
    """The tasks' own code, run here. A null is NaN."""
    reader = bind_directly(frame, roles_for(features), None).reader
    with np.errstate(over="ignore", invalid="ignore"):
        blocks = list(reader.rows_of(range(len(reader.splits))))
    return in_order([row for block in blocks for row in np.column_stack([dense(block.x), block.y])])


def read_by_spark(frame, features):
    if isinstance(features, str):
        return in_order([[*vector.toArray(), label] for vector, label in frame.select(features, "id").collect()])
    return in_order([list(row) for row in frame.select(*features, "id").collect()])


def assert_same_rows(ours, sparks, *, inexact=False):
    """To the bit, but for the sign of a zero; and but for the last digits of logarithms and powers."""
    np.testing.assert_array_equal(ours[:, -1:], sparks[:, -1:])
    np.testing.assert_allclose(ours, sparks, rtol=1e-14 if inexact else 0, atol=0)
