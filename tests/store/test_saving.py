"""Models, sketches and statistics at a URI, and in the folders that Databricks mounts."""

import errno
import io
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jobs.bench.store import ACCESS_KEY, SECRET_KEY
from spark_enet import (
    ArraySource,
    InputError,
    LinearRegression,
    LocalModel,
    ParquetSource,
    Sketch,
    SubsampledElasticNetModel,
    SufficientStatistics,
)
from spark_enet.store import globs, uris
from spark_enet.store.paths import Place
from tests.incremental.days import counts, refit, write_days
from tests.processes import python
from tests.stores import DENIED, by_pyarrow, content, keys_in, with_connector
from tests.support import assert_close, beta, estimate, fit, reference, regression

X, Y = regression(5000, 3)
OTHER_DEVICE = "/dev/shm"


@pytest.fixture(scope="module")
def model():
    return fit(X, Y, pilotSize=300, sketchSize=600)


def test_a_model_is_saved_and_served_with_only_pyarrows_credentials(session, aws, model, tmp_path):
    model.write().session(session).save("s3://bucket/models/a")
    assert len(aws.requests()) <= 14 and keys_in(aws, "models") == ["a/metadata/_SUCCESS", "a/metadata/part-00000"]
    loaded = SubsampledElasticNetModel.read().session(session).load("s3a://bucket/models/a")
    assert np.array_equal(beta(loaded), beta(model)) and len(aws.requests()) <= 3
    script = (
        "import sys, spark_enet; print(spark_enet.LocalModel.load(sys.argv[1]).intercept, 'pyspark' in sys.modules)"
    )
    assert python(script, tmp_path, "s3://bucket/models/a").stdout.split() == [str(model.intercept), "False"]


def test_overwriting_is_one_step(aws, model, impatient):
    other = fit(X, -Y)
    model.save(path := "s3://bucket/model")
    with pytest.raises(InputError, match="already exists"):
        other.save(path)
    aws.obey([("^(PUT|POST)", 503, "SlowDown", 100)])
    with pytest.raises(InputError, match=r"Cannot write s3://bucket/model/metadata/part-00000: .*SLOW_DOWN"):
        other.write().overwrite().save(path)
    assert LocalModel.load(path).intercept == model.intercept
    aws.obey([("^(PUT|POST)", 503, "SlowDown", 3)])
    aws.requests()
    other.write().overwrite().save(path)
    assert "DELETE" not in {each.method for each in aws.requests()}
    assert LocalModel.load(path).intercept == other.intercept


def test_what_is_no_model_is_neither_overwritten_nor_loaded(aws, model):
    with aws.unseen.open_output_stream("bucket/models/notes/metadata/mine.txt") as file:
        file.write(b"mine")
    with pytest.raises(InputError, match=r"would delete s3://bucket/models/notes/metadata/mine.txt"):
        model.write().overwrite().save("s3://bucket/models/notes")
    with pytest.raises(InputError, match="holds no saved model"):
        LocalModel.load("s3://bucket/models/notes")
    with pytest.raises(InputError, match="Did you mean 'notes'"):
        LocalModel.load("s3://bucket/models/note")


def test_a_model_goes_through_spark_where_pyarrow_is_refused(s3a, s3, model):
    s3.obey([DENIED])
    model.write().session(s3a).save("s3://bucket/model")
    assert SubsampledElasticNetModel.read().session(s3a).load("s3://bucket/model").intercept == model.intercept
    assert len(by_pyarrow(s3.requests())) == 2


def test_a_write_that_pyarrow_has_begun_does_not_change_hands(s3a, s3, model):
    s3.obey([("(?is)^(PUT|POST).*aws-sdk-cpp", *DENIED[1:])])
    with pytest.raises(InputError, match=r"Cannot write s3a://bucket/model.*ACCESS_DENIED"):
        model.write().session(s3a).save("s3a://bucket/model")
    assert keys_in(s3, "model") == []


def test_a_later_save_deletes_the_draft_of_one_that_was_killed(model, tmp_path):
    code = "import os, sys, spark_enet; os.replace = lambda *_: os._exit(9); "
    code += "spark_enet.LocalModel.load(sys.argv[1]).save(sys.argv[1], overwrite=True)"
    model.toLocal().save(path := tmp_path / "model")
    assert python(code, tmp_path, path, check=False).returncode == 9 and len(list(path.glob("metadata/.*"))) == 1
    assert LocalModel.load(path).intercept == model.intercept
    model.toLocal().save(path, overwrite=True)
    assert [file.name for file in (path / "metadata").iterdir()] == ["part-00000"]


def test_writers_of_one_file_do_not_fail_each_other(model, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: model.toLocal().save(tmp_path / "model", overwrite=True), range(60)))
    assert LocalModel.load(tmp_path / "model").intercept == model.intercept


def test_a_sketch_is_saved_where_a_file_cannot_seek(model, tmp_path, monkeypatch):
    """As in a volume of Databricks, a file can only be written once, from its start to its end."""

    class Sequential(io.FileIO):
        def seek(self, *arguments):
            raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    def opened(path, mode):
        assert mode == "wb"
        return Sequential(path, mode)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", opened)
        model.summary.sketch.save(tmp_path / "sketch.npz")
    assert len(Sketch.load(tmp_path / "sketch.npz").draws) == len(model.summary.sketch.draws)


def test_sketches_and_statistics(aws, model):
    model.summary.sketch.save("s3://bucket/sketch.npz")
    assert np.array_equal(Sketch.load("s3://bucket/sketch.npz").draws.rows.y, model.summary.sketch.draws.rows.y)
    estimator = LinearRegression(regParam=0.05, elasticNetParam=0.5)
    for number, rows in enumerate(np.split(np.arange(len(Y)), 4)):
        estimator.summarize(ArraySource(X[rows], Y[rows])).save(f"s3://bucket/sums/day={number}")
    for pattern in ("day=*", "day={0,1,[23]}"):
        total = SufficientStatistics.load(f"s3://bucket/sums/{pattern}")
        assert_close(estimate(estimator.fit(total)), reference(X, Y, 0.05, 0.5), 1e-8)


def test_a_sketch_and_a_local_model_on_a_filesystem_that_only_hadoop_has(spark, model, remote, tmp_path):
    folder = remote(tmp_path)
    model.save(f"{folder}/model")
    assert LocalModel.load(f"{folder}/model").intercept == model.intercept
    for _ in range(2):
        model.summary.sketch.save(f"{folder}/sketch.npz", overwrite=True)
    assert len(Sketch.load(f"{folder}/sketch.npz").draws) == len(Sketch.load(tmp_path / "sketch.npz").draws) > 0


def test_credentials_in_a_uri_are_used_and_not_saved(spark, s3, tmp_path):
    root, query = f"s3://{ACCESS_KEY}:{SECRET_KEY}@bucket", f"?endpoint_override={s3.endpoint}"
    model = refit(ParquetSource(spark, write_days(tmp_path / "t", range(3))), f"{root}/sums{query}")
    model.save(f"{root}/model{query}")
    saved = content(s3, "model/metadata/part-00000").decode()
    assert keys_in(s3, "sums") and "s3://***@bucket/sums" in saved and SECRET_KEY not in saved


def test_spellings_of_one_bucket_hold_each_other():
    table = Place.of(None, "s3://bucket/table")
    assert table.holds(Place.of(None, "s3a://bucket/table/out")) and Place.of(None, "s3n://bucket").holds(table)
    assert not any(table.holds(Place.of(None, other)) for other in ("s3://bucket/table2", "gs://bucket/table"))


@given(st.text("ab*?[]{},\\.", min_size=1, max_size=8))
def test_an_escaped_name_matches_itself_alone(name):
    assert globs.matches(globs.literal(name), name) and not globs.matches(globs.literal(name), f"{name}a")


class TestVolumes:
    @pytest.fixture
    def databricks(self, spark, tmp_path, monkeypatch):
        """The default filesystem is dbfs:, and this machine has its volumes mounted."""
        if not os.path.isdir(OTHER_DEVICE) or os.stat(OTHER_DEVICE).st_dev == tmp_path.stat().st_dev:
            pytest.skip(f"{OTHER_DEVICE} is not a mount")
        monkeypatch.setattr(uris, "MOUNTS", str(tmp_path))
        with tempfile.TemporaryDirectory(dir=OTHER_DEVICE) as mount:
            (tmp_path / "Volumes").symlink_to(mount)
            write_days(tmp_path / "Volumes/main/sales/files/table", range(3))
            yield with_connector(spark, "dbfs", None, tmp_path, {"fs.defaultFS": "dbfs:/"})

    @pytest.mark.parametrize("path", ["/models/a", "/Volumes/main/a"])
    def test_an_ordinary_folder_is_no_mount(self, spark, model, tmp_path, monkeypatch, path):
        for folder in ("dbfs", "Volumes/main"):
            (tmp_path / "driver" / folder).mkdir(parents=True)
        monkeypatch.setattr(uris, "MOUNTS", str(tmp_path / "driver"))
        model.write().session(with_connector(spark, "dbfs", None, tmp_path / "store")).save(f"dbfs:{path}")
        assert LocalModel.load(f"{tmp_path}/store{path}").intercept == model.intercept
        assert not list((tmp_path / "driver").rglob("part-*"))

    @pytest.mark.parametrize("scheme", ["", "dbfs:"])
    def test_a_table_and_its_statistics(self, databricks, tmp_path, scheme):
        volume = f"{scheme}/Volumes/main/sales/files"
        assert counts(refit(ParquetSource(databricks, f"{volume}/table"), f"{volume}/sums")) == (3, 0)
        frame = databricks.read.parquet(f"{volume}/table")
        assert [counts(refit(frame, f"{volume}/others")) for _ in range(2)] == [(3, 0), (0, 3)]
        assert list((tmp_path / "Volumes/main/sales/files/sums").iterdir())
        with pytest.raises(InputError, match="overlaps"):
            refit(frame, f"{volume}/table/sums")

    def test_a_model(self, databricks, model):
        model.write().session(databricks).save("/Volumes/main/sales/files/model")
        assert LocalModel.load("dbfs:/Volumes/main/sales/files/model").intercept == model.intercept

    def test_a_path_that_is_not_mounted_goes_through_spark(self, databricks, tmp_path):
        write_days(tmp_path / "tables/t", range(2))
        summary = LinearRegression(featuresCols=["x"]).fit(ParquetSource(databricks, "dbfs:/tables/t")).summary
        assert (summary.reader, summary.numInstances) == ("spark", 8000) and "dbfs:" in summary.readerReason
