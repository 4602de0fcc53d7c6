"""A cluster gets as many tasks as it can use, and a seed gives one model whatever their number."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_enet import LinearRegression, ParquetSource, SubsampledElasticNet, SubsampledElasticNetCV
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.direct import bind_directly
from spark_enet.sources.parquet import scan
from spark_enet.sources.parquet.row_groups import Piece
from spark_enet.sources.parquet.splits import Footer, bytes_in, shares, split, task_count
from tests.support import assert_close, columns, estimate, names, reference, regression, write_parquet

X, Y = regression(60_000, 4)
ROLES = Roles(tuple(names(X)), False, "label")
SAMPLED = {"featuresCols": names(X), "pilotSize": 1000, "sketchSize": 2000, "seed": 3}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    more = {"day": np.arange(60_000) // 1000, "shop": np.resize(["a", "b", "c", "a", "a"], 60_000)}
    return write_parquet(tmp_path_factory.mktemp("t"), columns(X, Y, **more), [20_000] * 3, row_group_size=1500)


def footers_of(files):
    return [Footer(Piece(str(at), (), {}, {}, tuple(rows)), rows, 0) for at, rows in enumerate(files)]


@given(st.lists(st.lists(st.integers(0, 10**6), min_size=1, max_size=30), max_size=30), st.integers(1, 300))
def test_each_row_group_is_read_once_and_in_order(files, cores):
    splits = split(footers_of(files), 400, 512)
    tasks = shares([bytes_in(pieces, 400) for pieces in splits], cores)
    read = [(int(p.path), group) for task in tasks for at in task for p in splits[at] for group in p.row_groups]
    assert read == [(at, group) for at, rows in enumerate(files) for group, count in enumerate(rows) if count]
    assert len(tasks) <= cores


@pytest.mark.parametrize(("cores", "expected"), [(1, 4), (2, 4), (3, 6), (16, 16), (64, 64), (1000, 128)])
def test_a_table_of_2_gb_has_a_task_for_each_core(cores, expected):
    splits = split(footers_of([[15_000] * 8] * 16), 1000, 512)
    sizes = [bytes_in(pieces, 1000) for pieces in splits]
    assert len(shares(sizes, task_count(sum(sizes), 512, cores))) == expected


def test_a_cluster_that_may_grow_has_tasks_waiting():
    assert task_count(2**36, 512, 4, may_grow=True) == 2**36 // (128 << 20)
    assert task_count(2**36, 512, 4, result_bytes=64 << 20, may_grow=True) == 2**36 // (512 << 20)


@pytest.mark.parametrize(
    ("kind", "params", "filter"),
    [
        (SubsampledElasticNet, {}, None),
        (SubsampledElasticNet, {"method": "uniform"}, None),
        (SubsampledElasticNet, {"loss": "huber"}, [("x0", ">", -1.0)]),
        (SubsampledElasticNetCV, {"featuresCols": [*names(X), "shop"], "categoricalCols": ["shop"]}, None),
    ],
)
def test_a_seed_gives_one_model_on_any_cluster(spark, path, monkeypatch, kind, params, filter):
    models, tasks = [], []
    for cores in (2, 11):
        monkeypatch.setattr(scan, "cores", lambda spark, cores=cores: cores)
        source = ParquetSource(spark, path, filter=filter)
        models.append(kind(**SAMPLED | params).fit(source))
        tasks.append(source.bind(ROLES).parts().tasks)
    assert tasks == [2, 11] and not models[0].summary.exact
    assert models[0].summary.sketchSize == models[1].summary.sketchSize
    assert_close(estimate(models[1]), estimate(models[0]), 1e-9)


def test_random_rows_keep_sparks_partitions(spark, path, monkeypatch):
    monkeypatch.setattr(scan, "cores", lambda spark: 50)
    frame = spark.read.parquet(path)
    assert bind_directly(frame.sample(0.5, 1), ROLES, None).parts().tasks == frame.rdd.getNumPartitions()
    assert bind_directly(frame, ROLES, None).parts().tasks == 3 * 14


def test_row_groups_that_a_filter_rules_out_are_not_read(spark, path):
    """Days 10 to 12 lie in three row groups."""
    frame = spark.read.parquet(path).where("day >= 10 AND day < 13")
    source = ParquetSource(spark, path, filter=[("day", ">=", 10), ("day", "<", 13)])
    assert source.bind(ROLES).parts().count == bind_directly(frame, ROLES, None).parts().count == 3
    for table in (frame, source):
        model = LinearRegression(featuresCols=names(X), regParam=0.05, elasticNetParam=0.5).fit(table)
        assert_close(estimate(model), reference(X[10_000:13_000], Y[10_000:13_000], 0.05, 0.5), 1e-8)


@pytest.mark.parametrize("order", ["filter, then split", "split, then filter"])
def test_skipping_row_groups_leaves_sparks_random_rows(spark, path, order):
    frame = spark.read.parquet(path)
    if order == "filter, then split":
        train = frame.where("day > 25").randomSplit([0.7, 0.3], 1)[0]
    else:
        train = frame.randomSplit([0.7, 0.3], 1)[0].where("day > 25")
    ours, sparks = (LinearRegression(featuresCols=names(X), directRead=on).fit(train) for on in (True, False))
    assert ours.summary.reader == "direct" and ours.summary.numInstances == train.count()
    assert_close(estimate(ours), estimate(sparks), 1e-9)
