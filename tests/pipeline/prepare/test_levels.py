"""Categorical columns, from every source to every route of prediction."""

import sqlite3

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.ml import regression
from pyspark.ml.linalg import Vectors

from spark_enet import (
    InputError,
    LinearRegression,
    LinearRegressionModel,
    LocalModel,
    ParquetSource,
    SubsampledElasticNet,
    SubsampledElasticNetCV,
    limits,
)
from spark_enet.cli.main import main
from spark_enet.sources.columns import coding
from tests.support import assert_close, beta, estimate, fit, one_hot, reference, write_parquet, zipf_table

PENALTY = {"regParam": 0.01, "elasticNetParam": 0.5}
X, Y = zipf_table(9000, [60, 12, 5, 3])
CODES = X[:, 2:].astype(int).T
KINDS = {
    "featuresCols": ["text", "x0", "dictionary", "number", "x1", "part"],
    "categoricalCols": ["part", "text", "dictionary", "number"],
}


def by_name(model):
    return dict(zip(model.featureNames, beta(model), strict=True))


def expected(x, y, w=None):
    names = ["x0", "x1"]
    for column, spelling, codes in zip(
        ("text", "dictionary", "number", "part"), ("t{}", "é{}", "{}", "p{}"), CODES, strict=True
    ):
        names += [f"{column}={spelling.format(code)}" for code in range(codes.max() + 1)]
    return dict(zip(names, reference(one_hot(x).toarray(), y, 0.01, 0.5, w)[:-1], strict=True))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Sorted by a column of levels, in small row groups, so that no two tasks see the same ones."""
    folder = tmp_path_factory.mktemp("levels")
    unused = pa.array([*(f"é{code}" for code in range(12)), "never"])
    table = pa.table(
        {
            "text": [f"t{code}" for code in CODES[0]],
            "dictionary": pa.DictionaryArray.from_arrays(pa.array(CODES[1], pa.int8()), unused),
            "number": pa.array(CODES[2], pa.int16()),
            "x0": X[:, 0],
            "x1": X[:, 1],
            "label": Y,
        }
    )
    for part in range(3):
        rows = table.filter(pa.array(CODES[3] == part)).sort_by("text")
        write_parquet(folder / f"part=p{part}", rows, [500, len(rows) - 500], row_group_size=700)
    return str(folder)


@pytest.mark.parametrize("source", ["files", "frame"])
def test_every_kind_of_column_on_every_source(session, folder, source):
    data = ParquetSource(session, folder) if source == "files" else session.read.parquet(folder)
    model = LinearRegression(**KINDS, **PENALTY, directRead=False).fit(data)
    assert model.summary.numScans == 1 and model.summary.exact
    assert by_name(model) == pytest.approx(expected(X, Y), abs=1e-6)
    assert model.featureNames[:3] == ["text=t0", "text=t1", "text=t10"]


@pytest.mark.parametrize("source", ["files", "frame"])
def test_sampling_and_evaluating_find_the_same_levels(spark, folder, source):
    data = ParquetSource(spark, folder) if source == "files" else spark.read.parquet(folder)
    model = SubsampledElasticNet(
        **KINDS, **PENALTY, pilotSize=2000, sketchSize=3000, refinePasses=6, directRead=False
    ).fit(data)
    assert not model.summary.exact and by_name(model) == pytest.approx(expected(X, Y), abs=2e-3)
    rows = pq.read_table(folder)
    residuals = model.toLocal().predict(rows) - rows["label"].to_numpy()
    assert model.summary.meanSquaredError == pytest.approx(np.mean(residuals**2))


def test_many_batches_with_weights_and_missing_values(monkeypatch):
    monkeypatch.setattr(coding, "BATCH_VALUES", 4000)
    x, w = X.copy(), np.resize([1.0, 0, 2.5], 9000)
    x[:50, 2], x[50:60, 2], x[50:60, 0], x[61, 2] = np.nan, 777, np.nan, 888  # two levels of no row that counts
    params = {"categoricalCols": ["x2", "x3", "x4", "x5"], "method": "exact", **PENALTY}
    model = fit(x, Y, w, handleInvalid="skip", source={"partitions": [10, 0, 4990, 4000]}, **params)
    assert model.summary.numSkipped == 60 and not {"x2=777", "x2=888"} & set(model.featureNames)
    best = reference(one_hot(X).toarray()[60:], Y[60:], 0.01, 0.5, w[60:])
    assert_close(np.sort(beta(model)), np.sort(best[:-1]), 1e-6)
    with pytest.raises(InputError, match="'x2' holds a null or NaN"):
        fit(x, Y, **params)


@pytest.mark.parametrize("asked", ["most frequent", {"x2": 0, "X3": "most frequent"}, [0.0, "0"]], ids=str)
@pytest.mark.parametrize("method", ["exact", "posp"])
def test_reference_levels_give_the_textbook_fit(asked, method, tmp_path):
    model = fit(X[:, :4], Y, categoricalCols=["x2", "x3"], referenceLevels=asked, method=method)
    design = np.column_stack([one_hot(X[:, :4] - [0, 1e6, 0, 0], drop=True).toarray(), np.ones(9000)])
    best, squares = np.linalg.lstsq(design, Y, rcond=None)[:2]
    errors = np.sqrt(squares / (9000 - design.shape[1]) * np.linalg.inv(design.T @ design).diagonal())
    names = ["x0", "x1", *(f"x2={code}" for code in range(1, 60)), *(f"x3={code}" for code in range(1, 12))]
    order = [model.featureNames.index(name) for name in names]
    assert_close(beta(model)[order], best[:-1], 1e-8)
    np.testing.assert_allclose(np.array(model.summary.coefficientStandardErrors)[order], errors[:-1], 1e-7)
    model.save(tmp_path / "model")
    local = LocalModel.load(tmp_path / "model")
    assert local.features.reference == {"x2": "0", "x3": "0"} and model.summary.warnings == []
    assert_close(local.predict(dict(zip(["x0", "x1", "x2", "x3"], X.T, strict=False))), design @ best, 1e-7)
    assert model.summary.meanSquaredError == pytest.approx(squares[0] / 9000)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"referenceLevels": {"x22": 1}}, "'x22', which is not in categoricalCols. Did you mean 'x2'"),
        ({"referenceLevels": {"x2": 100}}, "'100', which is no level of 'x2'. Did you mean '10'"),
        ({"referenceLevels": [1, 2]}, "2 levels for the 1 categoricalCols"),
        ({"referenceLevels": "first"}, "must be 'most frequent', or"),
        ({"categoricalCols": ["x0"]}, "'x0' .* must hold whole numbers"),
        ({"categoricalCols": ["shop"]}, "no column 'shop'"),
    ],
)
def test_bad_levels_are_refused(params, message):
    with pytest.raises(InputError, match=message):
        fit(X, Y, **{"categoricalCols": ["x2"], **params})


@pytest.mark.parametrize("method", ["exact", "posp"])
@pytest.mark.parametrize(
    ("rows", "distinct", "message"), [(99, 99, "as an id has"), (200_000, 100_001, "100,000 levels")]
)
def test_ids_are_refused_by_name(method, rows, distinct, message):
    with pytest.raises(InputError, match=f"Column 'id' .*{message}"):
        fit(
            np.arange(rows)[:, None] % distinct,
            np.ones(rows),
            source={"names": ["id"]},
            categoricalCols=["id"],
            method=method,
        )


def test_hashed_folds_do_not_depend_on_how_the_levels_were_found():
    params = {
        "kind": SubsampledElasticNetCV,
        "regParams": [0.01, 0.1],
        "elasticNetParam": 1,
        "categoricalCols": ["x2", "x3"],
    }
    in_the_scan = fit(X[:, :4], Y, method="exact", source={"partitions": [100, 8900]}, **params)
    np.testing.assert_allclose(
        in_the_scan.summary.tuning.fold_errors, fit(X[:, :4], Y, **params).summary.tuning.fold_errors, 1e-7
    )


def test_the_command_line_keeps_the_fast_reader_for_text(spark, tmp_path, capsys):
    shops, effects = [" a", "a ", "b", "c", "", None] * 10, [1.0, 1, 2, 4, 9, 9] * 10
    path = write_parquet(tmp_path / "t", {"shop": shops, "size": [0.5, 1.5] * 30, "y": effects})
    command = [
        "fit",
        path,
        "--label",
        "y",
        "--handle-invalid",
        "skip",
        "--output",
        str(tmp_path / "model"),
        "--overwrite",
    ]
    for more, by_spark in ((["--exclude", "size"], False), (["--categorical", "size"], True)):
        assert main([*command, *more, "--reference-levels", "shop=a"]) == 0
        assert ("as a DataFrame" in capsys.readouterr().err) == by_spark
        model = LocalModel.load(tmp_path / "model")
        assert model.feature_names[:2] == ["shop=b", "shop=c"] and model.coefficients[:2] == pytest.approx([1, 3])


@pytest.mark.parametrize("stray", [False, True])
def test_many_levels_are_looked_up_by_every_route(spark, tmp_path, stray):
    levels = (
        [f"{i}".encode() for i in range(150)]
        + [b"it's", b'a"\\b', b"${x}", "é".encode(), b"", b"\n"]
        + [b"\xfc"] * stray
    )
    position = np.arange(2 * len(levels)) % len(levels)
    table = pa.table({"c": pa.array(levels).take(position).view(pa.string()), "label": position * 1.0})
    source = ParquetSource(spark, write_parquet(tmp_path / "t", table))
    model = LinearRegression(featuresCols=["c"], categoricalCols=["c"], referenceLevels=["0"]).fit(source)
    new = pa.table({"c": pa.array([*levels, b"unseen", b"7.0", None]).view(pa.string())})
    right, frame = [*range(len(levels)), 0, 7, np.nan], spark.read.parquet(write_parquet(tmp_path / "new", new))
    assert "CASE WHEN `c` IS NOT NULL" in model.toSQL() and model.toSQL().count("WHEN") == 1
    found = frame.selectExpr(model.toSQL(), model.toLocal().features.unseen_sql("c")).collect()
    np.testing.assert_allclose(np.array([row[0] for row in found], dtype=float), right, atol=1e-8)
    assert [at for at, row in enumerate(found) if row[1]] == [len(levels)]
    np.testing.assert_allclose(model.toLocal().predict(new), right, atol=1e-8)
    if not stray:
        with sqlite3.connect(":memory:") as database:
            new.to_pandas().to_sql("t", database)
            found = database.execute(f"SELECT {model.toSQL('ansi')} FROM t").fetchall()
        np.testing.assert_allclose(np.ravel(np.array(found, dtype=float)), right, atol=1e-8)


@pytest.mark.sweep(quick=1)
def test_linear_regression_hands_hashed_text_to_spark(session, tmp_path):
    rng, width = np.random.default_rng(0), limits.MAX_FEATURES + 1
    words = [sorted(rng.choice(30, 3, replace=False).tolist()) for _ in range(200)]
    frame = session.createDataFrame(
        [(Vectors.sparse(width, each, [1.0] * 3), float(sum(each))) for each in words], ["features", "label"]
    ).coalesce(1)
    params = {"regParam": 0.1, "maxIter": 3}
    model, theirs = LinearRegression(**params).fit(frame), regression.LinearRegression(**params).fit(frame)
    np.testing.assert_allclose(estimate(model), np.append(theirs.coefficients.toArray(), theirs.intercept), atol=1e-12)
    assert model.summary.method == "spark" and "Spark's own solver fitted" in str(model.summary)
    model.save(str(tmp_path / "model"))
    predicted = LinearRegressionModel.load(str(tmp_path / "model")).transform(frame).select("prediction").collect()
    assert_close(np.ravel(predicted), [model.intercept + beta(model)[each].sum() for each in words], 1e-12)
    huber = LinearRegression(loss="huber", regParam=0.1, elasticNetParam=0.5)
    for estimator in (SubsampledElasticNet(), LinearRegression(convention="sklearn"), huber):
        with pytest.raises(InputError, match=r"the limit is 200,000.*LinearRegression"):
            estimator.fit(frame)
