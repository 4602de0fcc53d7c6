"""Equal rows are separate observations. They spread over the folds, and every scan agrees on how."""

from collections import Counter
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_enet import AccuracyWarning, ArraySource, LinearRegression, ParquetSource, SubsampledElasticNetCV
from spark_enet.core.data import copies
from spark_enet.core.data.folds import Folds
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.collect import Collect
from spark_enet.sources.base import Portion
from spark_enet.sources.binding import bind
from spark_enet.sources.columns.roles import Roles
from tests.support import assert_close, beta, write_parquet

ROWS = 60_000
CATEGORIES = {"featuresCols": ["a", "b", "c"], "categoricalCols": ["a", "b", "c"]}


def cells(rows=ROWS, effect=0.05, seed=0):
    """48 kinds of row, each with a label of 0 or 1."""
    rng = np.random.default_rng(seed)
    codes = rng.integers([4, 4, 3], size=(rows, 3))
    label = (rng.random(rows) < 0.2 + effect * codes.sum(axis=1)).astype(float)
    return pd.DataFrame(codes, columns=[*"abc"]).assign(label=label)


def arrays(table, **options):
    return ArraySource(table[[*"abc"]], table["label"], names=[*"abc"], **options)


def assert_nearly_unpenalized(model, table):
    """The true means have a standard deviation of 0.09, and the unpenalized fit misses them by 0.005."""
    full = LinearRegression(**CATEGORIES).fit(arrays(table)).toLocal().predict(table)
    assert np.std(model.toLocal().predict(table) - full) < 0.005 and model.summary.warnings == []


pytestmark = pytest.mark.filterwarnings("ignore:.*collinear")


@given(st.lists(st.lists(st.integers(1, 300), min_size=1, max_size=200), max_size=6))
def test_copies_are_counted_across_blocks(blocks):
    seen = Counter()
    with patch.multiple(copies, FIRST_SLOTS=4, MOST_SLOTS=1024):
        counter = copies.CopyCounter()
        for keys in blocks:
            found = counter.earlier_copies(np.array(keys, dtype=np.uint64) * np.uint64(64))  # so that they collide
            expected = []
            for key in keys:
                expected.append((key, seen[key]))
                seen[key] += 1
            assert sorted(zip(keys, found.tolist(), strict=True)) == sorted(expected)


def test_a_full_counter_still_counts_what_it_holds():
    with patch.multiple(copies, FIRST_SLOTS=4, MOST_SLOTS=16):
        counter, keys = copies.CopyCounter(), np.arange(1, 41, dtype=np.uint64)
        counter.earlier_copies(keys[:8])
        assert [counter.earlier_copies(keys).tolist() for _ in range(2)] == [[n] * 8 + [0] * 32 for n in (1, 2)]


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize(("method", "partitions"), [("exact", 1), ("posp", 1), ("exact", 2000)])
def test_categories_with_a_label_of_zeros_and_ones(method, partitions):
    table = cells()
    model = SubsampledElasticNetCV(**CATEGORIES, method=method).fit(arrays(table, partitions=partitions))
    assert_nearly_unpenalized(model, table)


def test_repeats_with_fractions_and_weights():
    table = cells()
    x = pd.get_dummies(table[[*"abc"]].astype(str), dtype=float).to_numpy() * 0.37
    weights = np.random.default_rng(1).choice([0.5, 1.0], ROWS)
    model = SubsampledElasticNetCV(method="exact").fit(ArraySource(x, table["label"] / 3, weights, partitions=20))
    true = (0.2 + 0.05 * table[[*"abc"]].sum(axis=1)) / 3
    assert np.std(model.toLocal().predict(x) - true) < 0.1 * true.std() + 1e-3 and model.summary.warnings == []


def test_the_folds_are_as_random_as_glmnets():
    """Copies that were dealt out evenly would make every fold like the others, and no penalty would ever win."""
    sizes = []
    for seed in range(200):
        scanner = Scanner(ArraySource(np.zeros((500, 1)), np.zeros(500)).bind(folds=5), Folds.of(5, seed))
        sizes.append(np.sum(scanner.scan(Collect(501), "collect")[0].fold == 0))
    assert np.var(sizes) == pytest.approx(500 * 0.2 * 0.8, rel=4 * np.sqrt(2 / 200))


def test_repeats_that_never_meet_get_a_warning():
    x = np.tile(np.random.default_rng(0).random((10, 2)), (500, 1))
    with pytest.warns(AccuracyWarning, match="foldCol"):
        SubsampledElasticNetCV(regParam=0.01).fit(ArraySource(x[:, :1], x[:, 1], partitions=500))


@pytest.mark.parametrize("route", ["files", "frame", "shuffled"])
def test_every_scan_agrees(session, tmp_path, route):
    """A pilot's rows, with their folds, are among the table's. Most rows are unique, but all are whole numbers."""
    table = cells(4000).assign(c=lambda rows: rows.index % 1500)
    path = write_parquet(tmp_path, table, [500] * 8, row_group_size=200)
    data = ParquetSource(session, path) if route == "files" else session.read.parquet(path)
    data = data.repartition(6, "c") if route == "shuffled" else data
    scanner = Scanner(bind(data, Roles((*"abc",), False, "label", folds=5)), Folds.of(5, 0))

    def rows(sample=None):
        blocks = scanner.scan(Collect(10**6), "collect", sample)
        return Counter(tuple(row) for each in blocks for row in np.column_stack([each.x, each.y, each.fold]))

    last, whole = scanner.parts.count - 1, rows()
    assert whole == rows() and whole.total() == 4000
    for sample in (Portion(0.3, 1), Portion(1.0, 1, {last: 1.0})):
        assert (some := rows(sample)) and some <= whole


def test_stored_statistics_give_the_folds_of_a_fit_from_nothing(spark, tmp_path):
    table, tuner = cells(), SubsampledElasticNetCV(**CATEGORIES, method="exact")
    table["padding"] = np.random.default_rng(0).random(ROWS)  # the store may take only 2% of the table's bytes
    stored = tuner.copy().setStatisticsPath(tmp_path / "sums")
    for first, days in ((0, 59), (59, 1)):
        write_parquet(tmp_path / f"table/from={first}", table[1000 * first :], [1000] * days, row_group_size=300)
        model = stored.fit(ParquetSource(spark, tmp_path / "table"))
    assert model.summary.numFilesReused > 0
    assert_nearly_unpenalized(model, table)
    for data in (ParquetSource(spark, tmp_path / "table"), spark.read.parquet(str(tmp_path / "table"))):
        plain = tuner.fit(data)
        assert_close(model.summary.tuning.fold_errors, plain.summary.tuning.fold_errors, 1e-9)
        assert_close(beta(model), beta(plain), 1e-6)


def test_statistics_that_were_summarized_day_by_day():
    table, tuner = cells(), SubsampledElasticNetCV(**CATEGORIES)
    days = [tuner.summarize(arrays(table[start : start + 2000])) for start in range(0, ROWS, 2000)]
    assert_nearly_unpenalized(tuner.fit(sum(days)), table)
