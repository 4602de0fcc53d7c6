"""DeltaSource, against deltalake's own `scan()`."""

import json
import sys
import zipfile
from collections import Counter
from datetime import date, datetime, timedelta, timezone

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from spark_enet import DeltaSource, InputError, LinearRegression, LocalModel, read_table
from spark_enet.cli.main import main
from spark_enet.pipeline import two_step
from spark_enet.sources.columns.roles import Roles
from tests.support import assert_close, estimate, reference

PARAMS = {"featuresCols": ["a", "b"], "regParam": 0.05, "elasticNetParam": 0.5}


def rows(start, stop):
    rng, number = np.random.default_rng(start), np.arange(start, stop)
    a, b = rng.standard_normal((2, len(number)))
    days = [date(2020, 1, 1) + timedelta(int(each) // 100) for each in number]
    label = a * (1 + start / 100) - b + rng.standard_normal(len(a))
    return pa.table(
        {"id": number, "a": a, "b": b, "day": days, "shop": np.resize(["x/1", "é %20"], len(a)), "label": label}
    )


def scanned(path, version=None, predicate=None, **options):
    """Through Python's own values, since an older pyarrow lacks the scan's string type."""
    batches = list(DeltaTable(path, version=version, **options).scan(predicate=predicate))
    names = batches[0].schema.names
    return [
        dict(zip(names, row, strict=True))
        for batch in batches
        for row in zip(*(batch[name].to_pylist() for name in names), strict=True)
    ]


def assert_fits(source, expected, features=("a", "b")):
    model = LinearRegression(**{**PARAMS, "featuresCols": features}, handleInvalid="skip").fit(source)
    table = np.array([[row[name] for name in (*features, "label")] for row in expected], dtype=float)
    table = table[~np.isnan(table).any(axis=1)]
    assert_close(estimate(model), reference(table[:, :-1], table[:, -1], 0.05, 0.5), 1e-8)
    assert (model.summary.numInstances, model.summary.numSkipped) == (len(table), len(expected) - len(table))
    return model


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("delta") / "my table")
    write_deltalake(path, rows(900, 1000), partition_by=["shop"])
    write_deltalake(path, rows(0, 100), mode="overwrite")
    write_deltalake(path, rows(100, 200), mode="append")
    DeltaTable(path).delete("id % 7 = 0")
    DeltaTable(path).update({"label": "label + 5"}, predicate="id < 30")
    merger = DeltaTable(path).merge(rows(150, 260), "t.id = s.id", source_alias="s", target_alias="t")
    merger.when_matched_update_all().when_not_matched_insert_all().execute()
    added = rows(300, 400)
    write_deltalake(
        path, added.append_column("c", pc.multiply(added["a"], added["b"])), mode="append", schema_mode="merge"
    )
    return path


def test_every_version_of_a_table_that_changes(spark, path):
    for version in range(7):
        model = assert_fits(DeltaSource(spark, path, version), scanned(path, version))
        assert model.summary.tableVersion == version and f"at version {version} of" in str(model.summary)
    assert_fits(DeltaSource(spark, path), scanned(path), ("a", "c"))


def test_time_travel(spark, path):
    commits = {commit["version"]: commit["timestamp"] for commit in DeltaTable(path).history()}
    assert DeltaSource(spark, path, timestamp=datetime.now(timezone.utc) + timedelta(1)).version == 6
    between = datetime.fromtimestamp((commits[5] + 1) / 1000, timezone.utc)
    (table := DeltaTable(path)).load_as_version(between)
    assert DeltaSource(spark, path, timestamp=between.isoformat()).version == table.version() < 6
    for params, message in [
        ({"timestamp": "2001-01-01"}, "no version as early as"),
        ({"timestamp": "yesterday"}, "not a date or a time"),
        ({"version": 99}, "at version 99"),
        ({"version": -1}, "at least 0"),
        ({"version": 1, "timestamp": "2001-01-01"}, "Keep one"),
    ]:
        with pytest.raises(InputError, match=message):
            DeltaSource(spark, path, **params)
    with pytest.raises(InputError, match=r"no Delta table.*Did you mean 'my table'"):
        DeltaSource(spark, path + "s")


@pytest.mark.parametrize(
    ("filter", "predicate", "files"),
    [
        ([("shop", "=", "é %20")], "shop = 'é %20'", 2),
        ([("id", ">=", 100), ("a", "<", 1.5)], "id >= 100 AND a < 1.5", 2),
        ([("day", "<", "2020-01-02")], "day < '2020-01-02'", 2),
        ([[("id", "in", [*range(20)])], [("b", ">", 1)]], "id < 20 OR b > 1", 4),
    ],
)
def test_filters_skip_files(spark, path, filter, predicate, files):
    source = DeltaSource(spark, path, 2, filter=filter)
    assert_fits(source, scanned(path, 2, predicate))
    assert len(source.bind(Roles(("a",), False, "label")).footers) == files


def test_a_fit_and_its_summary_read_one_version(spark, tmp_path, monkeypatch):
    write_deltalake(tmp_path, rows(0, 3000))
    expected, draw = scanned(str(tmp_path)), two_step.score_and_sample

    def overwrite_first(*arguments):
        write_deltalake(tmp_path, rows(5000, 5100), mode="overwrite")
        return draw(*arguments)

    source = DeltaSource(spark, tmp_path)
    monkeypatch.setattr(two_step, "score_and_sample", overwrite_first)
    summary = LinearRegression(**PARAMS, method="posp", pilotSize=500, sketchSize=500).fit(source).summary
    assert (summary.tableVersion, summary.numInstances) == (0, 3000) and summary.meanSquaredError < 1.2
    assert len(expected) == 3000 and assert_fits(source, scanned(str(tmp_path))).summary.tableVersion == 1


def test_the_tables_of_delta_rs(spark, data_file, tmp_path):
    with zipfile.ZipFile(data_file("delta_tables.zip")) as archive:
        archive.extractall(tmp_path)
    fits = {
        "table_with_partitioning_mapping": ("newid", "description"),
        "cdf-table-with-cdc-and-dvs": ("id", "comment"),
        "delta-0.8.0-special-partition": ("y", "x"),
    }
    for folder in sorted(tmp_path.iterdir()):
        expected, frame = scanned(str(folder)), DeltaSource(spark, folder).to_frame()
        plain = [name for name, kind in frame.dtypes if kind != "timestamp"]
        assert Counter(map(tuple, frame.select(*plain).collect())) == Counter(
            tuple(row[name] for name in plain) for row in expected
        ), folder.name
        if pair := fits.get(folder.name):
            model = LinearRegression(featuresCols=[pair[1]], categoricalCols=[pair[1]], labelCol=pair[0]).fit(
                DeltaSource(spark, folder)
            )
            for level in {row[pair[1]] for row in expected}:
                mean = np.mean([row[pair[0]] for row in expected if row[pair[1]] == level])
                assert model.toLocal().predict({pair[1]: level}) == pytest.approx(mean, abs=1e-9)
    assert sorted(row.value for row in read_table(spark, tmp_path / "table-with-dv-small").collect()) == [*range(1, 9)]


def logged(folder, protocol, fields=(), configuration=None):
    """A table of one file, with a log written by hand."""
    schema = json.dumps(
        {
            "type": "struct",
            "fields": list(fields) or [{"name": "a", "type": "double", "nullable": True, "metadata": {}}],
        }
    )
    meta = {"id": "t", "format": {"provider": "parquet", "options": {}}, "schemaString": schema, "partitionColumns": []}
    file = folder / "part.parquet"
    add = {
        "path": file.name,
        "partitionValues": {},
        "size": file.stat().st_size if file.exists() else 1,
        "modificationTime": 1,
        "dataChange": True,
    }
    actions = [{"protocol": protocol}, {"metaData": {**meta, "configuration": configuration or {}}}, {"add": add}]
    (folder / "_delta_log").mkdir()
    (folder / "_delta_log" / f"{0:020d}.json").write_text("\n".join(map(json.dumps, actions)))


@pytest.mark.parametrize("mode", ["name", "id"])
def test_mapped_columns_that_have_swapped_names(spark, tmp_path, mode):
    table, stored = rows(0, 100), {"a": "b", "b": "a", "label": "col-3"}

    def both(number, name, own, kind, arrow):
        metadata = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": own}
        in_file = pa.field(own if mode == "name" else f"old{number}", arrow, metadata={"PARQUET:field_id": str(number)})
        return {"name": name, "type": kind, "nullable": True, "metadata": metadata}, in_file

    member = both(5, "inner", "col-5", "long", pa.int64())
    pairs = [both(at + 1, name, own, "double", pa.float64()) for at, (name, own) in enumerate(stored.items())]
    pairs.append(both(4, "nested", "col-4", {"type": "struct", "fields": [member[0]]}, pa.struct([member[1]])))
    nested = pa.StructArray.from_arrays([table["id"].chunk(0)], fields=[member[1]])
    pq.write_table(
        pa.Table.from_arrays(
            [*table.select(list(stored)).columns, nested], schema=pa.schema([pair[1] for pair in pairs])
        ),
        tmp_path / "part.parquet",
    )
    configuration = {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "5"}
    logged(tmp_path, {"minReaderVersion": 2, "minWriterVersion": 5}, [pair[0] for pair in pairs], configuration)
    assert_fits(DeltaSource(spark, tmp_path, filter=[("a", "<", 1)]), table.filter(pc.field("a") < 1).to_pylist())
    assert [row.nested.inner for row in DeltaSource(spark, tmp_path).to_frame().collect()] == [*range(100)]


@pytest.mark.parametrize("feature", ["typeWidening", "somethingNew"])
def test_an_unknown_reader_feature_is_refused_by_name(spark, tmp_path, feature):
    logged(
        tmp_path,
        {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": [feature], "writerFeatures": [feature]},
    )
    with pytest.raises(InputError, match=f"(?i){feature}"):
        DeltaSource(spark, tmp_path)


def test_on_connect(connect, path):
    source = DeltaSource(connect, path, 3)
    assert_fits(source, scanned(path, 3))
    assert source.to_frame().count() == len(scanned(path, 3))


def test_the_command_line_needs_no_connector(spark, path, tmp_path, capsys):
    fit = [
        "fit",
        path,
        "--label",
        "label",
        "--features",
        "a,b,shop",
        "--output",
        str(tmp_path / "model"),
        "--json",
        "--overwrite",
    ]
    for more, count, reader in ((["--where", "id < 100"], 85, "spark"), ([], len(scanned(path)), "direct")):
        assert main([*fit, *more]) == 0
        record = json.loads(capsys.readouterr().out)
        assert (record["tableVersion"], record["rows"], record["summary"]["reader"]) == (6, count, reader)
    assert main(["predict", str(tmp_path / "model"), path, "--output", str(tmp_path / "scored")]) == 0
    scored = pq.read_table(tmp_path / "scored")
    assert sorted(scored.drop(["prediction"]).to_pylist(), key=lambda row: row["id"]) == sorted(
        scanned(path), key=lambda row: row["id"]
    )
    assert_close(scored["prediction"], LocalModel.load(tmp_path / "model").predict(scored), 1e-12)


def test_without_deltalake_the_error_names_it(spark, path, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"no connector.*pip install deltalake"):
        read_table(spark, path)


def test_s3(spark, s3):
    options = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_REGION": "us-east-1"}
    options |= {"AWS_ENDPOINT_URL": s3.endpoint, "AWS_ALLOW_HTTP": "true"}
    write_deltalake("s3://bucket/table", rows(0, 200), partition_by=["shop"], storage_options=options)
    DeltaTable("s3://bucket/table", storage_options=options).delete("id < 50")
    expected = scanned("s3://bucket/table", storage_options=options)
    assert_fits(DeltaSource(spark, "s3a://bucket/table", storage_options=options), expected)
