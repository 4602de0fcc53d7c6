"""A credential among the flags is in no message and no record, however it is spelt or mistyped."""

import uuid

import pytest

from spark_enet.cli.reports.record import Run

FLAGS = [
    ["--conf", "spark.hadoop.fs.s3a.secret.key:{}"],
    ["--conf", "{}"],
    ["--master", "local", "spark.driver.extraJavaOptions=-Dfs.s3a.secret.key={}"],
    ["--master", "local", "sc://127.0.0.1:9/;token={}"],
]


@pytest.mark.parametrize("flags", FLAGS, ids=" ".join)
def test_a_refusal_shows_none(fit, file, tmp_path, flags):
    secret, record = uuid.uuid4().hex, tmp_path / "run.json"
    result = fit(file("x,label\n1,2\n"), "--run-record", record, "--verbose", *(each.format(secret) for each in flags))
    assert result.status == 2 and secret not in result.err + record.read_text()


def test_no_text_of_a_record_shows_one():
    where = "url = 'https://host/file?sig=dummy-signature'"
    assert "dummy-signature" not in str(Run("table", "model", where=where).record())
