"""Delta logs that other writers make, against deltalake's SQL, Spark's casts and the protocol."""

from dataclasses import replace
from datetime import date, datetime, timezone
from decimal import Decimal

import numpy as np
import pytest
from deltalake import DeltaTable, QueryBuilder
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_enet import DeltaSource, InputError
from spark_enet.sources.columns.roles import Roles
from tests.delta_logs import PROTOCOL, Column, File, add_action, commit, metadata_action, partition_text, write_table

ID = Column("id", "long", "col-id")
TIMES = [datetime(1969, 12, 31, 23), *(datetime(2024, 1, 2, 0, 0, 0, micros) for micros in (0, 1500, 1999))]
VALUES = {
    "long": [-(2**40), 0, 3, 2**53 + 1],
    "integer": [-1, 0, 3, 70_000],
    "short": [-1, 0, 3, 9],
    "double": [-1.5, 0.0, 0.1, 1e20],
    "float": [-1.5, 0.0, 0.25, 3.0],
    "string": ["A", "a b/c", "z", "é"],
    "boolean": [False, True],
    "date": [date(1969, 12, 31), date(2024, 1, 2), date(2024, 2, 29)],
    "timestamp": [each.replace(tzinfo=timezone.utc) for each in TIMES],
    "timestamp_ntz": TIMES,
    "decimal(7,2)": [Decimal("-2.50"), Decimal("0.10"), Decimal("3.00")],
}
SQL_TYPES = {"long": "BIGINT", "short": "SMALLINT", "string": "VARCHAR", "timestamp_ntz": "TIMESTAMP"}


@pytest.fixture
def utc(spark):
    session = spark.newSession()
    session.conf.set("spark.sql.session.timeZone", "UTC")
    return session


def bound(source):
    return source.bind(Roles(("x",), False, "id"))


def our_ids(source):
    """What the tasks would read."""
    reader = bound(source).reader
    return sorted(int(y) for rows in reader.rows_of(range(len(reader.splits))) for y in rows.y)


def with_ids(columns, files):
    """Every table has a row number `id` and a feature `x`."""
    numbered = []
    for at, file in enumerate(files):
        ids = [100 * at + row for row in range(len(next(iter(file.values.values()), [0])))]
        numbered.append(replace(file, values={**file.values, "id": ids, "x": [0.5] * len(ids)}))
    return [*columns, ID, Column("x", "double", "col-x")], numbered


@st.composite
def tables(draw):
    """Three columns, whose physical names are opaque or, as after renames, each other's."""
    kinds = draw(st.lists(st.sampled_from(list(VALUES)), min_size=3, max_size=3))
    kinds = draw(st.sampled_from([kinds, kinds[:1] * 3]))
    physical = draw(st.permutations(["a", "b", "c", "col-1"]))
    columns = [Column(*each) for each in zip("abc", kinds, physical, strict=False)]
    partitions = draw(st.sets(st.sampled_from("abc"), max_size=2))
    files = []
    for _ in range(draw(st.integers(1, 4))):
        rows, values, partition = draw(st.integers(1, 7)), {}, {}
        for column in columns:
            some = draw(st.lists(st.sampled_from([*VALUES[column.kind], None]), min_size=1, max_size=2))
            if column.name in partitions:
                partition[column.name] = partition_text(some[0])
            else:
                values[column.name] = draw(st.lists(st.sampled_from(some), min_size=rows, max_size=rows))
        deleted = tuple(draw(st.sets(st.integers(0, rows - 1), max_size=3)))
        files.append(File(values, partition, deleted, has_statistics=draw(st.integers(0, 4)) > 0))
    return columns, files, draw(st.sampled_from(["name", "id", "none"]))


@st.composite
def conditions(draw, columns):
    column, op = (
        draw(st.sampled_from(columns)),
        draw(st.sampled_from(["=", "!=", "<", "<=", ">", ">=", "in", "not in"])),
    )
    values = st.sampled_from(VALUES[column.kind])
    return column, op, draw(st.lists(values, min_size=1, max_size=2) if "in" in op else values)


def as_sql(column, op, value):
    def literal(each):
        return f"CAST('{partition_text(each)}' AS {SQL_TYPES.get(column.kind, column.kind)})"

    if "in" not in op:
        return f"{column.name} {op} {literal(value)}"
    # deltalake simplifies `x NOT IN (1) OR x NOT IN (2)` to true, even for a null.
    return f"({column.name} IS NOT NULL AND {column.name} {op} ({', '.join(map(literal, value))}))"


def deltalakes_ids(path, predicate):
    """The predicate is a column of the result, so that deltalake's own skipping of files has no part in the answer."""
    batches = QueryBuilder().register("t", DeltaTable(path)).execute(f"SELECT id, {predicate} AS kept FROM t")
    rows = [row for batch in batches for row in zip(batch["id"].to_pylist(), batch["kept"].to_pylist(), strict=True)]
    return sorted(number for number, kept in rows if kept)


@settings(max_examples=150)
@given(table=tables(), data=st.data())
def test_random_tables_and_filters_give_deltalakes_rows(utc, tmp_path_factory, table, data):
    columns, files, mapping = table
    path = write_table(tmp_path_factory.mktemp("delta"), *with_ids(columns, files), mapping)
    groups = data.draw(st.lists(st.lists(conditions(columns), min_size=1, max_size=2), min_size=1, max_size=2))
    predicate = " OR ".join(f"({' AND '.join(as_sql(*each) for each in group)})" for group in groups)
    ours = [[(column.name, op, value) for column, op, value in group] for group in groups]
    assert our_ids(DeltaSource(utc, path, filter=ours)) == deltalakes_ids(path, predicate)


@pytest.mark.parametrize("physical", [("price", "price_eur"), ("col-1", "col-2")])
def test_statistics_are_found_by_physical_name(spark, tmp_path, physical):
    columns = [Column("price_old", "long", physical[0]), Column("price", "long", physical[1])]
    files = [File({"price_old": [old] * 2, "price": [new] * 2}) for old, new in [(1, 50), (50, 60), (70, 2)]]
    source = DeltaSource(spark, write_table(tmp_path, *with_ids(columns, files), "name"), filter=[("PRICE", ">", 10)])
    assert our_ids(source) == [0, 1, 100, 101] and len(bound(source).footers) == 2


def test_a_partition_with_no_zone_is_in_the_sessions(spark, tmp_path):
    session, texts = spark.newSession(), ["2024-01-01 20:00:00", "2024-01-02 00:00:00", "2024-01-02T03:00:00.000000Z"]
    session.conf.set("spark.sql.session.timeZone", "America/Los_Angeles")
    columns = [Column("at", "timestamp", "at")]
    path = write_table(tmp_path, *with_ids(columns, [File({}, {"at": text}) for text in texts]))
    sparks = session.createDataFrame([(100 * at, text) for at, text in enumerate(texts)], "id long, text string")
    sparks = sparks.selectExpr("id", "timestamp(text) AS at")
    kept = [row.id for row in sparks.where("at >= '2024-01-01 19:30:00'").collect()]
    assert our_ids(DeltaSource(session, path, filter=[("at", ">=", "2024-01-01 19:30:00")])) == kept == [0, 100]
    assert sorted(DeltaSource(session, path).to_frame().select("id", "at").collect()) == sparks.collect()

    all_columns, [twin] = with_ids(columns, [File({}, {"at": "2024-01-02T00:00:00Z"})])
    commit(tmp_path, 1, [add_action(tmp_path, "twin.parquet", all_columns, twin)])
    with pytest.raises(InputError, match="both with a time zone and without one"):
        bound(DeltaSource(session, path))


def test_a_mapping_mode_counts_only_if_the_protocol_supports_it(spark, tmp_path):
    columns, [file] = with_ids([], [File({})])
    metadata = metadata_action(columns, configuration={"delta.columnMapping.mode": "name"})
    protocol = {"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}}
    commit(tmp_path, 0, [protocol, metadata, add_action(tmp_path, "0.parquet", columns, file)])
    assert our_ids(DeltaSource(spark, tmp_path)) == [0]


def test_deletion_vectors_are_expanded_only_for_files_that_are_read(spark, tmp_path):
    files = [File({"a": [1, 1, 1]}, deleted=(1,)), File({"a": [2, 2]})]
    path = write_table(tmp_path, *with_ids([Column("a", "long", "a")], files))
    assert our_ids(DeltaSource(spark, path)) == [0, 2, 100, 101]
    next(tmp_path.glob("deletion_vector_*")).unlink()
    assert our_ids(DeltaSource(spark, path, filter=[("a", "=", 2)])) == [100, 101]
    with pytest.raises(InputError, match="Cannot read the Delta table"):
        bound(DeltaSource(spark, path))


class TestTimeTravel:
    DAYS = np.array([19_000, 19_010, 19_020])  # since 1970

    def version_on(self, spark, folder, day, modified, notes=({}, {}, {}), configuration=None):
        columns, [file] = with_ids([], [File({})])
        protocol = {**PROTOCOL, "writerFeatures": [*PROTOCOL["writerFeatures"], "inCommitTimestamp"]}
        first = [{"protocol": protocol}, metadata_action(columns, configuration=configuration)]
        for version, note in enumerate(notes):
            actions = [{"commitInfo": note}] * bool(note) + first * (not version)
            actions.append(add_action(folder, f"{version}.parquet", columns, file))
            commit(folder, version, actions, 86_400 * int(modified[version]))
        return DeltaSource(spark, folder, timestamp=datetime.fromtimestamp(86_400 * day, timezone.utc)).version

    def notes(self, *keys):
        return [dict.fromkeys(keys, 86_400_000 * int(day)) for day in self.DAYS]

    def test_without_commit_info_the_files_times_count(self, spark, tmp_path):
        found = [self.version_on(spark, tmp_path, day, self.DAYS) for day in (19_000, 19_015, 19_020, 20_000)]
        assert found == [0, 1, 2, 2]
        with pytest.raises(InputError, match="no version as early as"):
            self.version_on(spark, tmp_path, 18_999, self.DAYS)

    @pytest.mark.parametrize("copied", [20_000, 3653], ids=["later", "1980"])
    def test_a_copy_without_its_files_times_is_refused(self, spark, tmp_path, copied):
        with pytest.raises(InputError, match=r"as after a copy.*it was at version 1"):
            self.version_on(spark, tmp_path, 19_015, [copied] * 3, self.notes("timestamp"))
        assert self.version_on(spark, tmp_path, 20_001, [copied] * 3, self.notes("timestamp")) == 2

    def test_in_commit_timestamps_outlive_a_copy(self, spark, tmp_path):
        notes, enabled = self.notes("timestamp", "inCommitTimestamp"), {"delta.enableInCommitTimestamps": "true"}
        assert self.version_on(spark, tmp_path, 19_015, [20_000] * 3, notes, enabled) == 1
