"""Spark's view of a table may lag behind the store. We fit the rows that Spark would, and hide no damage."""

import os
import shutil
import uuid
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression as SparkLinearRegression

from spark_enet import InputError, LinearRegression, ParquetSource
from spark_enet.errors import Damaged
from spark_enet.sources.base import Summed
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.direct import bind_directly
from spark_enet.sources.parquet.reader import count_rows
from tests.support import assert_close, columns, estimate, names, regression, write_parquet

X, Y = regression(6000, 3)


def rows(start, stop):
    """Later rows have another slope, so other rows give another model."""
    return pa.table(columns(X[start:stop], Y[start:stop] + X[start:stop, 0] * start / 1000))


def ours(frame, **params):
    return LinearRegression(featuresCols=names(X), **params).fit(frame)


def assert_sparks_rows(frame, reader=None):
    model = ours(frame)  # first, since Spark's own fit would fill a cache
    sparks = SparkLinearRegression().fit(VectorAssembler(inputCols=names(X), outputCol="features").transform(frame))
    assert model.summary.numInstances == frame.count()
    assert_close(estimate(model), estimate(sparks), 1e-9)
    assert reader in (None, model.summary.reader)


@pytest.fixture
def catalog(spark, tmp_path):
    """The name of a partitioned table, whose folder is tmp_path/t."""
    name = f"t{uuid.uuid4().hex}"
    for day in (1, 2):
        write_parquet(tmp_path / f"t/day={day}", rows(1000 * day, 1000 * day + 700))
    schema = ", ".join(f"{column} double" for column in [*names(X), "label"])
    spark.sql(f"CREATE TABLE {name} ({schema}, day int) USING parquet PARTITIONED BY (day) LOCATION '{tmp_path}/t'")
    spark.sql(f"MSCK REPAIR TABLE {name}")
    yield name
    spark.sql(f"DROP TABLE {name}")
    spark.catalog.clearCache()


def counted(frame):
    frame.count()
    return frame


def partly_filled(frame):
    frame.cache().head()
    return frame


def viewed(spark, name):
    spark.table(name).createOrReplaceTempView("lagging")
    return counted(spark.table("lagging"))


def cached_by_sql(spark, name):
    spark.sql(f"CACHE TABLE {name}")
    return spark.table(name).where("day > 0")


VIEWS = {
    "table": lambda spark, name, path: counted(spark.table(name)),
    "filtered table": lambda spark, name, path: counted(spark.table(name).where("day > 1")),
    "cached": lambda spark, name, path: counted(spark.table(name).cache()),
    "cached, then split": lambda spark, name, path: counted(spark.table(name).cache()).randomSplit([3.0, 1.0], 1)[0],
    "cached, but not filled": lambda spark, name, path: spark.table(name).cache(),
    "partly filled": lambda spark, name, path: partly_filled(spark.table(name)),
    "CACHE TABLE": lambda spark, name, path: cached_by_sql(spark, name),
    "temporary view": lambda spark, name, path: viewed(spark, name),
    "checkpoint": lambda spark, name, path: spark.table(name).localCheckpoint(),
    "path": lambda spark, name, path: counted(spark.read.parquet(path)),
    "cached path": lambda spark, name, path: counted(spark.read.parquet(path).cache()),
}


def add_partition(spark, name, folder):
    """As another job would: in the metastore, and with no word to this session's caches."""
    write_parquet(folder / "day=3", rows(3000, 3900))
    state, jvm = spark._jsparkSession.sessionState().catalog(), spark._jvm
    table = jvm.org.apache.spark.sql.catalyst.TableIdentifier(name)
    like = state.listPartitions(table, jvm.scala.Option.empty()).head()
    spec, uri = (
        jvm.PythonUtils.toScalaMap({"day": "3"}),
        jvm.scala.Option.apply(jvm.java.net.URI(f"file:{folder}/day=3")),
    )
    storage = like.storage()
    formats = [storage.inputFormat(), storage.outputFormat(), storage.serde(), False, storage.properties()]
    formats += [storage.serdeName()] if "serdeName" in dir(storage) else []
    new = like.copy(spec, storage.copy(uri, *formats), like.parameters(), 0, 0, like.stats())
    state.createPartitions(table, jvm.PythonUtils.toSeq([new]), False)


@pytest.mark.sweep(quick=4)
@pytest.mark.parametrize("view", VIEWS)
def test_another_job_adds_a_partition_and_a_file(spark, catalog, tmp_path, view):
    frame = VIEWS[view](spark, catalog, str(tmp_path / "t"))
    add_partition(spark, catalog, tmp_path / "t")
    pq.write_table(rows(4000, 4300), tmp_path / "t/day=2/more.parquet")
    assert_sparks_rows(frame, "spark" if view == "checkpoint" else "direct")


@pytest.mark.parametrize("change", ["longer", "same size", "deleted"])
def test_a_full_cache_outlives_its_files(spark, catalog, tmp_path, change):
    frame, file = counted(spark.table(catalog).cache()), tmp_path / "t/day=2/part-00000.parquet"
    file.unlink()
    if change != "deleted":
        pq.write_table(rows(5000, 5900 if change == "longer" else 5700), file)
    assert_sparks_rows(frame, "spark")


def rewrite_unseen(file):
    """With other rows, at the same size and time of modification."""
    before, table = file.stat(), pq.read_table(file, partitioning=None)
    negated = table.set_column(0, table.field(0), pa.array(-table[0].to_numpy()))
    pq.write_table(negated, file, compression="none", use_dictionary=False)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert file.stat().st_size == before.st_size


@pytest.fixture
def copied(spark, tmp_path):
    """A table that was copied with its files' times."""
    write_parquet(tmp_path / "first", rows(0, 1400), [700] * 2, compression="none", use_dictionary=False)
    yield shutil.copytree(tmp_path / "first", tmp_path / "copy")
    spark.catalog.clearCache()


@pytest.mark.parametrize("fill", [counted, partly_filled])
def test_a_cache_outlives_a_file_that_keeps_its_size_and_time(spark, copied, fill):
    frame = fill(spark.read.parquet(str(copied)).cache())
    assert ours(frame).summary.reader == "direct"
    for file in copied.iterdir():
        rewrite_unseen(file)
    assert "may have changed since Spark read it" in ours(frame).summary.readerReason
    assert_sparks_rows(frame, "spark")


def test_a_cache_that_is_not_filled_will_take_the_new_rows(spark, copied):
    frame = spark.read.parquet(str(copied)).cache()
    rewrite_unseen(copied / "part-00000.parquet")
    assert_sparks_rows(frame, "direct")


def test_a_fuse_mount_cannot_show_that_a_cached_file_is_unchanged(spark, copied, tmp_path, monkeypatch):
    device, mounts = copied.stat().st_dev, tmp_path / "mountinfo"
    mounts.write_text(f"61 29 {os.major(device)}:{os.minor(device)} / {copied} rw shared:1 - fuse.s3fs s3fs rw\n")
    monkeypatch.setattr("spark_enet.sources.plans.caches._MOUNTS", mounts)
    frame = spark.read.parquet(str(copied)).cache()
    assert ours(frame).summary.reader == "direct"
    assert "its filesystem cannot show" in ours(counted(frame)).summary.readerReason


def test_a_cached_table_that_spark_has_just_written_is_read_directly(spark, copied, tmp_path):
    """Spark renames its files after it has written them, which changes their inodes."""
    spark.read.parquet(str(copied)).write.parquet(str(tmp_path / "written"))
    assert_sparks_rows(counted(spark.read.parquet(str(tmp_path / "written")).cache()), "direct")


def test_a_subquery_chooses_the_partitions(spark, catalog):
    assert_sparks_rows(spark.sql(f"SELECT * FROM {catalog} WHERE day = (SELECT max(day) FROM {catalog})"), "spark")


@pytest.fixture
def folder(tmp_path):
    return Path(write_parquet(tmp_path / "files", rows(0, 6000), [2000] * 3, use_dictionary=False))


def test_a_file_that_was_replaced_since_spark_listed_it(spark, folder):
    frame = spark.read.parquet(str(folder))
    pq.write_table(rows(0, 6000), folder / "part-00001.parquet", row_group_size=1000)
    with pytest.raises(InputError, match=r"part-00001\.parquet has [\d,]+ bytes, where Spark listed.*table again"):
        ours(frame)


def test_a_file_that_is_replaced_during_the_fit(spark, folder):
    source = bind_directly(spark.read.parquet(str(folder)), Roles(tuple(names(X)), False, "label"), None)
    pq.write_table(rows(0, 6000), folder / "part-00001.parquet")
    with pytest.raises(Damaged, match=r"part-00001\.parquet was written again during the fit"):
        source.scan(Summed(count_rows), "count")


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize(("fault", "cause"), [("deleted", "deleted"), ("truncated", "bytes, where|truncated")])
def test_a_lost_file_is_named_first(session, folder, direct, fault, cause):
    frame, file = counted(session.read.parquet(str(folder))), folder / "part-00002.parquet"
    file.unlink() if fault == "deleted" else os.truncate(file, 5000)
    with pytest.raises(InputError, match=rf"^.{{0,200}}part-00002\.parquet.*({cause})") as error:
        ours(frame, directRead=direct)
    assert len(str(error.value)) < 1000


def test_a_missing_file_is_passed_over_if_spark_is_told_to(spark, folder):
    lenient = spark.newSession()
    lenient.conf.set("spark.sql.files.ignoreMissingFiles", "true")
    frame = lenient.read.parquet(str(folder))
    (folder / "part-00002.parquet").unlink()
    summary = ours(frame).summary
    assert summary.numInstances == frame.count() == 4000 and "part-00002.parquet" in summary.readerReason


@pytest.mark.parametrize("plan", ["whole", "split", "refit"])
@pytest.mark.parametrize("place", ["page", "footer"])
def test_damage_is_no_reason_to_go_through_spark(spark, tmp_path, plan, place):
    """Spark does not check a page's checksum, and here it is told to pass over what it cannot read."""
    spark.createDataFrame(rows(0, 6000).to_pandas()).coalesce(1).write.parquet(str(tmp_path / "t"), compression="none")
    [file] = (tmp_path / "t").glob("part-*")
    file.with_name(f".{file.name}.crc").unlink()
    shutil.copy(file, file.with_name("a.parquet"))
    with file.open("r+b") as damaged:
        damaged.seek(10_000 if place == "page" else file.stat().st_size - 4000)
        damaged.write(bytes(4000))
    lenient = spark.newSession()
    lenient.conf.set("spark.sql.files.ignoreCorruptFiles", "true")
    frame = lenient.read.parquet(str(tmp_path / "t"))
    frame = frame.randomSplit([0.8, 0.2], 1)[0] if plan == "split" else frame
    for data in (frame, ParquetSource(spark, tmp_path / "t")):
        with pytest.raises(InputError, match=f"{file.name} is not a readable Parquet file.*Restore it"):
            ours(data, statisticsPath=tmp_path / "sums" if plan == "refit" else None)
