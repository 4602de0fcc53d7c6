"""Awkward tables. What a reader could get wrong goes through every source, and the mathematics through arrays."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.linalg import Vectors
from pyspark.ml.regression import LinearRegression
from scipy import stats

from spark_enet import (
    AccuracyWarning,
    ArraySource,
    ConvergenceWarning,
    InputError,
    ParquetSource,
    SubsampledElasticNet,
    SubsampledElasticNetCV,
)
from tests.support import assert_close, beta, columns, estimate, excess, names, reference, regression, write_parquet

pytestmark = pytest.mark.filterwarnings("ignore::spark_enet.AccuracyWarning")
SAMPLED = {"pilotSize": 1000, "sketchSize": 2000}
PENALTY = {"regParam": 0.05, "elasticNetParam": 0.5}


@dataclass
class Table:
    kind: str
    spark: object
    folder: Path
    written: int = 0

    def fit(self, x, y, w=None, sizes=None, estimator=SubsampledElasticNet, **params):
        if self.kind == "arrays":
            return estimator(**params).fit(ArraySource(x, y, w, partitions=sizes))
        self.written += 1
        more = {} if w is None else {"weights": w}
        path = write_parquet(self.folder / str(self.written), columns(x, y, **more), sizes)
        params |= {"weightCol": "weights" if more else None}
        if self.kind == "parquet":
            return estimator(featuresCols=names(x), **params).fit(ParquetSource(self.spark, path))
        data, params = self.spark.read.parquet(path), {**params, "directRead": False}
        if self.kind == "columns":
            return estimator(featuresCols=names(x), **params).fit(data)
        assembler = VectorAssembler(inputCols=names(x), outputCol="features", handleInvalid="keep")
        return estimator(**params).fit(assembler.transform(data))


@pytest.fixture(params=["arrays", "columns", "vectors", "parquet"])
def table(request, tmp_path):
    return Table(request.param, None if request.param == "arrays" else request.getfixturevalue("spark"), tmp_path)


def through(*kinds):
    """In place of every source."""
    return pytest.mark.parametrize("table", kinds, indirect=True)


def predict(model, x):
    return x @ beta(model) + model.intercept


@pytest.mark.parametrize("reg", [0.0, 0.05])
@through("arrays")
def test_constant_duplicated_and_one_hot_columns(table, reg):
    x, y = regression(10_000, 3)
    level = np.arange(10_000) % 3
    x, y = np.column_stack([x, np.full(10_000, 0.1), x[:, 0], np.eye(3)[level]]), y + level
    design = np.column_stack([x, np.ones(10_000)])
    best = reference(x, y, reg, 0.5) if reg else np.linalg.lstsq(design, y, rcond=1e-10)[0]
    for params, rel in ((SAMPLED, 2e-3), ({"method": "exact"}, 1e-6)):
        model = table.fit(x, y, regParam=reg, elasticNetParam=0.5, **params)
        assert beta(model)[3] == 0 and np.abs(beta(model)).max() < 5
        assert_close(predict(model, x), design @ best, rel)
        assert any("collinear" in text for text in model.summary.warnings) == (reg == 0)


@pytest.mark.parametrize("label", ["constant", "zero", "fitted exactly"])
@through("arrays")
def test_labels_without_noise(table, label):
    x, _ = regression(10_000)
    truth = {"constant": [0] * 6 + [7.1], "zero": [0] * 7, "fitted exactly": [1, -2, 3, 0, 5, 6, 7]}[label]
    for params in ({}, {"replacement": True, "uniformMix": 0.0, "correction": False}):
        model = table.fit(x, x @ truth[:-1] + truth[-1], **SAMPLED, **params)
        np.testing.assert_allclose(estimate(model), truth, rtol=1e-9, atol=1e-9)
        assert np.isfinite(model.summary.samplingStandardErrors).all() and model.summary.warnings == []


def test_extreme_offsets_and_scales(table):
    x, y = regression(10_000)
    scale, shift = np.array([1, 1e-8, 1e8, 1, 1, 1]), np.array([1e9, 0, 0, 0, 0, 0])
    for params, rel in ((SAMPLED, 5e-3), ({"method": "exact"}, 1e-6)):
        model = table.fit(x * scale + shift, 1e6 * y, regParam=0.05e6, elasticNetParam=0.5, **params)
        best = reference(x, y, 0.05, 0.5)
        assert_close(beta(model) * scale / 1e6 * x.std(axis=0), best[:-1] * x.std(axis=0), rel)
        assert_close(predict(model, x * scale + shift) / 1e6, x @ best[:-1] + best[-1], rel)


@pytest.mark.parametrize("sizes", [SAMPLED, {}], ids=["small samples", "default sizes"])
@through("arrays", "parquet")
def test_a_rare_column_that_the_pilot_misses(table, sizes):
    x, y = regression(200_000, 4)
    rare = (np.arange(200_000) % 10_000 == 17).astype(float)
    x, y = np.column_stack([x, rare]), y + 50 * rare
    best = reference(x, y, 0.01, 0.5)[4]
    for seed in range(12 if table.kind == "arrays" else 1):
        assert beta(table.fit(x, y, regParam=0.01, elasticNetParam=0.5, seed=seed, **sizes))[4] == pytest.approx(
            best, rel=0.1
        )


@pytest.mark.parametrize("sizes", [[5000] * 4, [100, 0, 19_800, 0, 100]], ids=["even", "skewed and empty"])
@through("arrays", "columns", "parquet")
def test_rows_sorted_by_label(table, sizes):
    x, y = regression(20_000)
    order = np.argsort(y)
    model = table.fit(x[order], y[order], sizes=sizes, **SAMPLED, **PENALTY)
    assert excess(x, y, model) < 10 * 6**2 / (1000 * 2000)  # ten times the mean for shuffled rows
    assert model.summary.sketchSize == 2000 and model.summary.numScans <= 2


@through("arrays")
def test_ten_distinct_rows(table):
    x, y = regression(10, 3)
    params = {"method": "leverage", "hessian": "full", "uniformMix": 0.0, "sketchSize": 5000, "replacement": True}
    design = np.column_stack([x, np.ones(10)])
    expected = np.diag(design @ np.linalg.pinv(design)) / 4
    for replacement in (True, False):
        model = table.fit(np.repeat(x, 10_000, axis=0), np.repeat(y, 10_000), **params | {"replacement": replacement})
        drawn = model.summary.sketch.draws.rows.y
        assert stats.chisquare([np.sum(drawn == label) for label in y], 5000 * expected).pvalue > 1e-3


@pytest.mark.parametrize("replacement", [False, True])
@pytest.mark.parametrize("label_too", [False, True])
@through("arrays")
def test_one_huge_row(table, label_too, replacement):
    x, y = regression(20_000)
    x[123] *= 1e6
    y[123] *= 1e6 if label_too else 1
    design = np.column_stack([x, np.ones(20_000)])
    best = np.mean((design @ np.linalg.lstsq(design, y, rcond=None)[0] - y) ** 2)
    for seed in range(30 if table.kind == "arrays" else 1):  # some of these pilots hold the row
        model = table.fit(x, y, replacement=replacement, seed=seed, **SAMPLED)
        # With replacement the row takes every draw but the uniform tenth, whose plain fit has an excess of 7 / 200.
        assert np.mean((predict(model, x) - y) ** 2) / best - 1 < (3 * 7 / 200 if replacement else 0.005)
        assert model.summary.numCandidates < 4 * 2000


def test_tiny_tables(table):
    x, y = regression(40, 60)
    with pytest.raises(InputError, match="empty"):
        table.fit(x[:0, :3], y[:0])
    with pytest.raises(InputError, match="empty"):
        table.fit(x[:0, :3], y[:0], method="exact")
    assert estimate(table.fit(x[:1, :3], y[:1], **PENALTY)).tolist() == [0, 0, 0, y[0]]
    for width in (5, 60):
        model = table.fit(x[:, :width], y, **PENALTY)
        assert_close(estimate(model), reference(x[:, :width], y, 0.05, 0.5), 1e-7)
        assert model.summary.exact and not any(model.summary.samplingStandardErrors)


def test_whole_weights_act_as_repeats(table):
    x, y = regression(6000)
    w = np.random.default_rng(0).integers(0, 4, 6000)
    repeated = np.repeat(x, w, axis=0), np.repeat(y, w)
    assert excess(*repeated, table.fit(x, y, w, **SAMPLED, **PENALTY)) < 3e-4
    tuner = {"estimator": SubsampledElasticNetCV, "method": "exact", "regParams": [0.1], "elasticNetParam": 0.5}
    weighted, plain = table.fit(x, y, w, **tuner), table.fit(*repeated, **tuner)
    assert_close(estimate(weighted), estimate(plain), 1e-9)
    with pytest.raises(InputError, match="'weights' holds -1"):
        table.fit(x, y, np.where(np.arange(6000) == 5000, -1, w), **SAMPLED)


INVALID = [("x4", np.nan), ("x0", np.inf), ("label", -np.inf), ("weights", np.nan)]


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        *(("arrays", *each) for each in INVALID),
        ("vectors", "x4", np.nan),
        ("columns", "x0", np.inf),
        ("columns", "weights", np.nan),
        ("parquet", "label", -np.inf),
    ],
    indirect=["table"],
)
def test_an_invalid_value_in_a_row_that_no_sample_draws(table, column, value):
    x, y = regression(20_000)
    w = np.ones(20_000)
    {"x4": x[:, 4], "x0": x[:, 0], "label": y, "weights": w}[column][12_345] = value
    spelled = "y" if (table.kind, column) == ("arrays", "label") else column
    with pytest.raises(InputError, match=f"'{spelled}'.*handleInvalid"):
        table.fit(x, y, w, pilotSize=50, sketchSize=50)
    model = table.fit(x, y, w, handleInvalid="skip", **SAMPLED, **PENALTY)
    assert (model.summary.numInstances, model.summary.numSkipped) == (19_999, 1)
    assert excess(np.delete(x, 12_345, axis=0), np.delete(y, 12_345), model) < 2e-4


def test_mostly_or_wholly_invalid_rows(table):
    x, y = regression(40_000)
    y[4000:] = np.nan
    model = table.fit(x, y, handleInvalid="skip", **SAMPLED, **PENALTY)
    assert model.summary.pilotSize == 1000 and excess(x[:4000], y[:4000], model) < 2e-4
    with pytest.raises(InputError, match="36,000 were skipped"):
        table.fit(x[4000:], y[4000:], handleInvalid="skip")


def test_values_whose_squares_overflow(table):
    x, y = regression(100)
    with pytest.raises(InputError, match=r"'x1'.*overflow"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        table.fit(x * [1, 1e200, 1, 1, 1, 1], y)


@pytest.mark.parametrize("penalty", [PENALTY, {}], ids=["elastic net", "no penalty"])
@through("arrays")
def test_one_step_on_correlated_columns_is_not_convergence(table, penalty):
    x, y = regression(5000, 3)
    x[:, 1] = x[:, 0] + 0.0158 * np.random.default_rng(1).standard_normal(5000)
    with pytest.warns(ConvergenceWarning):
        assert not table.fit(x, y, maxIter=1, **SAMPLED, **penalty).summary.converged


class TestSparkTables:
    """Cases that need types, names or unused columns."""

    @pytest.fixture(params=["dataframe", "parquet"])
    def read(self, request, spark):
        return spark.read.parquet if request.param == "dataframe" else lambda path: ParquetSource(spark, path)

    def test_nulls(self, read, tmp_path):
        x, y = regression(100, 2)
        path = write_parquet(tmp_path, columns(x, y) | {"x1": pa.array([None, *x[1:, 1]])})
        estimator = SubsampledElasticNet(featuresCols=names(x), **PENALTY)
        with pytest.raises(InputError, match="'x1' holds a null"):
            estimator.fit(read(path))
        assert_close(
            estimate(estimator.setHandleInvalid("skip").fit(read(path))), reference(x[1:], y[1:], 0.05, 0.5), 1e-8
        )

    def test_number_types(self, read, tmp_path):
        x, y = regression(500, 4)
        typed = {
            "x0": pa.array((1e15 + 8 * x[:, 0]).astype(np.int64)),
            "x1": pa.array(x[:, 1] > 5),
            "x2": pa.array(x[:, 2].astype(np.float32)),
            "x3": pa.array(x[:, 3].round(3)).cast(pa.decimal128(38, 3)),
            "label": pa.array(y.round().astype(np.int16)),
        }
        *features, label = (np.array([float(value) for value in column.to_pylist()]) for column in typed.values())
        features[0] -= 1e15
        model = SubsampledElasticNet(featuresCols=names(x), **PENALTY).fit(read(write_parquet(tmp_path, typed)))
        assert_close(beta(model), reference(np.transpose(features), label, 0.05, 0.5)[:-1], 1e-4)

    def test_dense_sparse_and_null_vectors_mixed(self, read, spark, tmp_path):
        x, y = regression(300)
        x[::2, 1:4], x[4] = 0, 0
        sparse = [Vectors.sparse(6, np.flatnonzero(row), row[row != 0]) for row in x]
        rows = [(Vectors.dense(x[i]) if i % 2 else sparse[i], float(y[i])) for i in range(300)] + [(None, 1.0)]
        spark.createDataFrame(rows, ["features", "label"]).write.parquet(str(tmp_path / "t"))
        with pytest.raises(InputError, match=r"'features'.*null"):
            SubsampledElasticNet().fit(read(str(tmp_path / "t")))
        model = SubsampledElasticNet(handleInvalid="skip", **PENALTY).fit(read(str(tmp_path / "t")))
        assert_close(estimate(model), reference(x, y, 0.05, 0.5), 1e-8)

    def test_arrays(self, read, tmp_path):
        x, y = regression(50, 3)
        lists = x.astype(np.float32).tolist()
        table = {"features": pa.array(lists, pa.list_(pa.float32())), "label": y}
        model = SubsampledElasticNet(**PENALTY).fit(read(write_parquet(tmp_path / "a", table)))
        assert_close(estimate(model), reference(np.array(lists), y, 0.05, 0.5), 1e-8)
        lists[20], lists[21] = [1.0, 2.0], [1.0, 2.0, 3.0, 4.0]  # the total length is still right
        with pytest.raises(InputError, match="row of 2 values where 3"):
            SubsampledElasticNet().fit(read(write_parquet(tmp_path / "b", {"features": lists, "label": y})))

    def test_odd_names(self, read, spark, tmp_path):
        odd = [
            "a.b",
            "two words",
            "back`tick",
            'it\'s "quoted"',
            "größe",
            "values",
            "size",
            "$x",
            "back\\slash",
            "task",
        ]
        x, y = regression(200, len(odd))
        path = write_parquet(tmp_path, {**dict(zip(odd, x.T.copy(), strict=True)), "the.label": y})
        model = SubsampledElasticNet(featuresCols=odd[::-1], labelCol="the.label", predictionCol="p.`q", **PENALTY).fit(
            read(path)
        )
        assert model.featureNames == odd[::-1]
        assert_close(beta(model)[::-1], reference(x, y, 0.05, 0.5)[:-1], 1e-8)
        predicted = model.transform(spark.read.parquet(path)).collect()
        assert_close([row["p.`q"] for row in predicted], predict(model, x[:, ::-1]), 1e-12)

    def test_an_unused_column_is_never_read(self, read, tmp_path):
        x, y = regression(50, 2)
        write_parquet(tmp_path, columns(x, y, text=[np.random.default_rng(0).bytes(500_000).hex()] * 50))
        [file] = tmp_path.iterdir()
        chunk = pq.read_metadata(file).row_group(0).column(3)
        with file.open("r+b") as stream:  # whoever reads that column now fails
            stream.seek(chunk.dictionary_page_offset)
            stream.write(b"\xff" * chunk.total_compressed_size)
        with pytest.raises(OSError):
            pq.read_table(file)
        model = SubsampledElasticNet(featuresCols=names(x), **PENALTY).fit(read(str(tmp_path)))
        assert_close(estimate(model), reference(x, y, 0.05, 0.5), 1e-8)


NIST = {"Norris": 1, "Pontius": 2, "NoInt1": 1, "NoInt2": 1, "Filip": 10, "Longley": 1}
NIST |= {f"Wampler{number}": 5 for number in range(1, 6)}


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("name", NIST)
def test_nist_sets_get_at_least_sparks_digits(spark, data_file, name):
    path, intercept = data_file(f"nist_strd/{name}.dat"), not name.startswith("NoInt")
    certified = np.array(re.findall(r"^\s+B\d+\s+(\S+)", path.read_text(), re.M), dtype=float)
    y, *features = np.loadtxt(path, skiprows=60).T
    x = np.column_stack([column**power for column in features for power in range(1, NIST[name] + 1)])
    data = spark.createDataFrame(
        [(Vectors.dense(row), float(label)) for row, label in zip(x, y, strict=True)], ["features", "label"]
    )

    def digits(model):
        found = np.append([model.intercept] * intercept, beta(model))
        return -np.log10(max(np.abs(found / certified - 1).max(), 1e-14))  # the certified values are rounded there

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = digits(SubsampledElasticNet(method="exact", fitIntercept=intercept).fit(data))
    assert ours >= max(digits(LinearRegression(solver="normal", fitIntercept=intercept).fit(data)), 7)
    assert any(warning.category is AccuracyWarning for warning in caught) == (name == "Filip")
