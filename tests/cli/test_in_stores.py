"""The command line, from S3 to S3, where Spark has no connector and pyarrow alone has credentials."""

import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jobs.bench.store import SECRET_KEY
from spark_enet import LocalModel, Sketch
from tests.stores import DENIED, content, keys_in, on_files, stored_table, upload
from tests.support import assert_close, columns, reference, regression

X, Y = regression(6000, 3)
FLAGS = ["--label", "label", "--reg-param", 0.05, "--elastic-net-param", 0.5, "--output", "s3://bucket/model"]


def assert_saved(x=X, y=Y):
    model = LocalModel.load("s3://bucket/model")
    assert_close([*model.coefficients, model.intercept], reference(x, y, 0.05, 0.5), 1e-7)


def test_every_input_and_output(spark, aws, cli, tmp_path):
    table = stored_table(aws, tmp_path, columns(X, Y), [600] * 10)
    (tmp_path / "fit.toml").write_text("pilot-size = 300\nsketch-size = 600\n")
    more = ["--config", upload(aws, tmp_path / "fit.toml"), "--save-sketch", "s3://bucket/out/sketch.npz"]
    more += ["--run-record", "s3://bucket/out/run.json", "--report", "s3://bucket/out/report.html"]
    for _ in range(2):
        result = cli("fit", table, *FLAGS, *more, "--overwrite", "--json").json
    assert keys_in(aws, "out") == ["report.html", "run.json", "sketch.npz"]
    assert json.loads(content(aws, "out/run.json"))["summary"]["reader"] == "direct"
    assert len(Sketch.load("s3://bucket/out/sketch.npz").draws) == result["summary"]["sketchSize"] < 1000
    for _ in range(2):
        assert cli("predict", "s3://bucket/model", table, "--output", "s3://bucket/scored", "--overwrite").status == 0
    scored = pq.read_table("bucket/scored", filesystem=aws.unseen)
    assert_close(np.sort(scored["prediction"]), np.sort(LocalModel.load("s3://bucket/model").predict(X)), 1e-12)
    cli("predict", "s3://bucket/model", table, "--output", "s3://bucket/one.csv", "--output-format", "csv")
    assert len(pd.read_csv(io.BytesIO(content(aws, "one.csv")))) == len(Y)
    cli("predict", "s3://bucket/model", table, "--output", f"{table}/scored").refused("overlaps")


def test_a_parquet_file_takes_three_requests(spark, aws, cli, tmp_path):
    assert cli("fit", stored_table(aws, tmp_path, columns(X, Y), [600] * 10), *FLAGS, "--method", "exact").status == 0
    requests = aws.requests()
    assert len(on_files(requests)) == 3 * 10 + 2 * 2 and len(requests) < 90  # the notes look at two files again
    assert_saved()


def test_partitions_and_a_filter(spark, aws, cli, tmp_path):
    year = np.resize([2020, 2021, 2022], len(Y))
    pq.write_to_dataset(pa.table(columns(X, Y, year=year)), tmp_path / "table", ["year"])
    flags = ["--where", "year > 2020", "--exclude", "year", "--method", "exact"]
    assert cli("fit", upload(aws, tmp_path / "table"), *FLAGS, *flags).status == 0
    assert_saved(X[year > 2020], Y[year > 2020])


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("path", ["csv/1.csv", "csv", "c*/[0-9].csv"])
def test_text_files_pass_through_this_machines_disk(spark, aws, cli, tmp_path, path):
    (tmp_path / "csv").mkdir()
    pd.DataFrame(columns(X, Y)).to_csv(tmp_path / "csv/1.csv", index=False)
    upload(aws, tmp_path / "csv")
    result = cli("fit", f"s3://bucket/{path}", *FLAGS, "--method", "exact")
    assert result.status == 0 and "Spark has no connector" in result.err
    assert_saved()


def test_a_server_without_a_connector_reads_parquet_alone(connect, aws, cli, tmp_path):
    pd.DataFrame(columns(X, Y)).to_csv(tmp_path / "t.csv", index=False)
    cli("fit", upload(aws, tmp_path / "t.csv"), *FLAGS).refused("hadoop-aws")


def test_a_mistyped_path_and_a_part_of_a_delta_table(spark, aws, cli, tmp_path):
    pytest.importorskip("deltalake").write_deltalake(tmp_path / "sales", pa.table(columns(X, Y)))
    table = upload(aws, tmp_path / "sales")
    cli("fit", "s3://bucket/sale", *FLAGS).refused("Did you mean 'sales'")
    cli("fit", f"{table}/*.parquet", *FLAGS).refused("Delta table")
    assert cli("fit", table, *FLAGS, "--method", "exact").status == 0
    assert_saved()
    aws.obey([("^GET /bucket/sales/part-", *DENIED[1:])])
    result = cli("fit", table, *FLAGS, "--overwrite")
    result.refused("s3://bucket/sales/part-")
    assert "ACCESS_DENIED" in result.err and "OSError" not in result.err


def test_no_output_shows_a_credential(spark, s3, cli, tmp_path):
    stored_table(s3, tmp_path, columns(X, Y, day=np.arange(len(Y)).astype("datetime64[D]")))
    table = s3.uri_with_keys("table")
    flags = ["--label", "label", "--output", tmp_path / "model", "--run-record", tmp_path / "run.json", "--verbose"]
    flags += ["--conf", "spark.hadoop.fs.s3a.session.token=another-secret", "--report", tmp_path / "report.html"]
    refused = cli("fit", table, *flags)
    assert refused.status == 2 and "your own credentials in place of ***" in refused.err
    texts = [refused.err, (tmp_path / "run.json").read_text()]
    fitted = cli("fit", table, *flags, "--exclude", "day", "--json")
    assert fitted.json["input"].startswith("s3://***@bucket/table")
    texts += [fitted.out, fitted.err, *(each.read_text() for each in tmp_path.glob("r*"))]
    texts.append((tmp_path / "model/metadata/part-00000").read_text())
    assert [text for text in texts if SECRET_KEY in text or "another-secret" in text] == []
