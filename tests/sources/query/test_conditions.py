"""A filter's tuples and Spark's plans become one tree, and one rule says what need not be read."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_enet import ParquetSource
from spark_enet.sources.binding import with_source
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.parquet.filters import checked_filter, condition_of
from tests.support import write_parquet

FIELDS = [pa.field("n", pa.int32()), pa.field("folder", pa.int64())]
values = st.none() | st.integers(0, 5)
names = st.sampled_from(["n", "folder"])
comparisons = st.tuples(names, st.sampled_from(["<", "<=", "=", "!=", ">=", ">"]), values | st.just(2.5))
lists = st.tuples(names, st.sampled_from(["in", "not in"]), st.lists(values | st.just(2.5), max_size=3))
filters = st.lists(st.lists(comparisons | lists, min_size=1, max_size=2), min_size=1, max_size=3)
files = st.lists(st.tuples(values, st.lists(values, min_size=1, max_size=3)), min_size=1, max_size=8)


def as_sql_decides(value, op, constant):
    if op in ("in", "not in"):
        is_listed = value is not None and value in constant
        return is_listed if op == "in" else value is not None and not is_listed and None not in constant
    return None not in (value, constant) and eval(f"{value} {'==' if op == '=' else op} {constant}")


@given(filters, files)
def test_rows_are_those_of_sql_and_no_file_that_has_one_is_skipped(groups, files):
    condition = condition_of(checked_filter(groups), FIELDS, set(), "UTC")
    present = ([n for n in rows if n is not None] for _, rows in files)
    extents = [[min(each), max(each)] if each else None for each in present]
    folders = pa.array([folder for folder, _ in files], pa.int64())
    kept = condition.may_hold(len(files), lambda limit: extents, {"folder": folders})
    for (folder, rows), is_kept in zip(files, kept, strict=True):
        named = [{"n": n, "folder": folder} for n in rows]
        expected = [
            any(all(as_sql_decides(row[name], op, constant) for name, op, constant in group) for group in groups)
            for row in named
        ]
        table = pa.Table.from_pylist(named, pa.schema(FIELDS))
        assert (
            condition.holds({name: table[name].chunk(0) for name in table.column_names}, len(rows)).tolist() == expected
        )
        assert is_kept or not any(expected)


@pytest.mark.parametrize(
    ("tuples", "sql", "row_groups"),
    [
        ([("day", ">=", 25)], "day >= 25", 8),
        ([("day", "in", [3, 4, 77])], "day IN (3, 4, 77)", 2),
        ([[("day", "<", 10)], [("day", ">", 95), ("x", ">", 0.5)]], "day < 10 OR (day > 95 AND x > 0.5)", 2),
        ([[("day", "<", 10)], [("x", ">", 0.5)]], "day < 10 OR x > 0.5", 10),
    ],
)
def test_tuples_and_plans_skip_the_same_row_groups(spark, tmp_path, tuples, sql, row_groups):
    x = np.random.default_rng(0).random(100)
    path = write_parquet(tmp_path, {"day": np.arange(100), "x": x, "label": x}, row_group_size=10)
    frame = spark.read.parquet(path).where(sql)
    for table in (ParquetSource(spark, path, filter=tuples), frame):
        source = with_source(lambda source: source, table, Roles(("x",), False, "label"), direct=True)
        assert (source.parts().count, source.count().rows) == (row_groups, frame.count())
