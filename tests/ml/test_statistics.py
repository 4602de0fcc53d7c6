"""SufficientStatistics: made in one scan, added up, saved, and fitted in place of a table."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression as SparksRegression
from scipy import sparse

from spark_enet import (
    AccuracyWarning,
    ArraySource,
    InputError,
    LinearRegression,
    ParquetSource,
    SparkEnetError,
    SubsampledElasticNet,
    SubsampledElasticNetCV,
    SufficientStatistics,
)
from spark_enet.results.document import FORMAT_VERSION
from tests.incremental.days import NUMBERS, PENALTY, WITH_LEVELS, assert_fits, assert_same, day, write, write_days
from tests.support import assert_close, estimate, reference, regression, zipf_table

FIXTURES = Path(__file__).parent.parent / "fixtures"
X, Y = regression(3000, 4)
LEVELS = {"categoricalCols": ["x2", "x3"]}


def of_arrays(rows=slice(None), x=X, y=Y, w=None, kind=LinearRegression, **params):
    return kind(**params).summarize(ArraySource(x[rows], y[rows], None if w is None else w[rows]))


@given(st.lists(st.integers(0, 3000), max_size=5), st.booleans(), st.booleans())
def test_the_parts_of_a_table_add_up_to_its_fit(cuts, weighted, is_sparse):
    bounds, w = [0, *sorted(cuts), 3000], np.arange(3000) % 3.0 if weighted else None
    x = sparse.csr_matrix(X * (np.abs(X) > 1.5)) if is_sparse else X
    total = sum(of_arrays(slice(*pair), x, w=w) for pair in pairwise(bounds))
    expected = reference(x.toarray() if is_sparse else x, Y, 0.05, 0.5, w)
    assert_close(estimate(LinearRegression(**PENALTY).fit(total)), expected, 1e-8)


@pytest.mark.parametrize(
    "params",
    [
        {"regParam": 0.1},
        {"referenceLevels": "most frequent"},
        {"referenceLevels": ["3", "0"], "fitIntercept": False},
        {**PENALTY, "penaltyFactors": {"x0": 0, "x2=1": 5}, "upperBoundsOnCoefficients": {"x3": 0.1}},
    ],
    ids=["ridge", "most frequent", "references", "factors and bounds"],
)
def test_any_params_fit_the_same_statistics(params):
    x, y = zipf_table(3000, [30, 6])
    x[:, 1] -= 1e6
    by_level = np.argsort(x[:, 2], kind="stable")  # so that the two parts have other levels
    x, y = x[by_level], y[by_level]
    total = of_arrays(slice(2500), x, y, **LEVELS) + of_arrays(slice(2500, None), x, y, **LEVELS)
    model, plain = (LinearRegression(**LEVELS, **params).fit(each) for each in (total, ArraySource(x, y)))
    assert_same(model, plain)
    assert (model.summary.numScans, model.summary.reader) == (0, "statistics")
    for name in ("rootMeanSquaredError", "r2", "r2adj", "degreesOfFreedom"):
        assert getattr(model.summary, name) == pytest.approx(getattr(plain.summary, name), rel=1e-9)


def test_days_give_sparks_model_and_its_errors(session, tmp_path):
    estimator = LinearRegression(**NUMBERS, weightCol="w")
    write_days(tmp_path, range(3), 300)
    total = sum(estimator.summarize(session.read.parquet(str(tmp_path / f"{n:03d}.parquet"))) for n in range(3))
    table = VectorAssembler(inputCols=["x", "u"], outputCol="features").transform(
        session.read.parquet(str(tmp_path)).selectExpr("x", "u - 1e6 AS u", "w", "label")
    )
    model, sparks = estimator.fit(total), SparksRegression(weightCol="w").fit(table)
    assert_close(model.coefficients, sparks.coefficients, 1e-8)
    assert_close(model.summary.coefficientStandardErrors[:2], sparks.summary.coefficientStandardErrors[:2], 1e-8)
    assert model.summary.rootMeanSquaredError == pytest.approx(sparks.summary.rootMeanSquaredError, rel=1e-8)
    with pytest.raises(SparkEnetError, match="fitted to statistics"):
        _ = model.summary.meanAbsoluteError


def test_a_tuners_statistics_tune_as_the_table_does():
    x, y = zipf_table(3000, [30, 6])
    params = {**LEVELS, "numFolds": 3, "seed": 5, "pathLength": 5, "method": "exact"}
    total = sum(of_arrays(rows, x, y, kind=SubsampledElasticNetCV, **params) for rows in (slice(40), slice(40, None)))
    plain = SubsampledElasticNetCV(**params).fit(ArraySource(x, y))
    model = SubsampledElasticNetCV(pathLength=5).fit(total)
    assert_same(model, plain)
    assert_close(model.summary.tuning.fold_errors, plain.summary.tuning.fold_errors, 1e-9)
    assert_same(
        LinearRegression(regParam=0.1).fit(total), LinearRegression(**LEVELS, regParam=0.1).fit(ArraySource(x, y))
    )


def test_an_estimator_without_columns_takes_those_of_the_statistics(spark, tmp_path):
    source = ParquetSource(spark, write_days(tmp_path, range(2), 300))
    statistics = LinearRegression(**WITH_LEVELS, weightCol="w").summarize(source)
    model = SubsampledElasticNet(**PENALTY).fit(statistics)
    assert_fits(model, [day(0, 300), day(1, 300)])
    assert model.transform(spark.read.parquet(str(tmp_path))).where("prediction IS NOT NULL").count() == 600
    assert "exact and not by method='posp'" in model.summary.notes[0]
    grid = [{model.regParam: 0.1}, {model.regParam: 1.0}]
    assert [each.getRegParam() for each in SubsampledElasticNet()._resetUid(model.uid).fit(statistics, grid)] == [
        0.1,
        1,
    ]


@pytest.fixture(scope="module")
def of_day(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    for number in range(2):
        table = day(number, 200)
        write(folder / f"{number}.parquet", table.append_column("k", pa.array(np.arange(200) % 2)))

    def summarize(number, kind=LinearRegression, **params):
        return kind(**{**NUMBERS, **params}).summarize(ParquetSource(spark, folder / f"{number}.parquet"))

    return summarize


TUNER = {"kind": SubsampledElasticNetCV, "numFolds": 2}


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"featuresCols": ["x", "w"]}, "featuresCols, there is 'u' only in the first and 'w' only in the second"),
        ({}, {"featuresCols": ["u", "x"]}, "featuresCols are in another order"),
        ({"featuresCols": ["k"]}, {"featuresCols": ["k"], "categoricalCols": ["k"]}, "categoricalCols is unset"),
        ({}, {"labelCol": "w"}, "labelCol is 'label' in the first and 'w' in the second"),
        ({}, {"weightCol": "w"}, "weightCol is unset in the first"),
        ({}, {"handleInvalid": "skip"}, "handleInvalid is 'error'"),
        ({}, TUNER, "numFolds is unset"),
        (TUNER, {**TUNER, "seed": 1}, "seed is"),
        (TUNER, {**TUNER, "foldCol": "k"}, "foldCol is unset"),
    ],
)
def test_statistics_that_do_not_belong_together_are_refused(of_day, first, second, message):
    with pytest.raises(InputError, match=message):
        of_day(0, **first) + of_day(1, **second)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (LinearRegression(featuresCols=["x"]), "'u' only in the statistics"),
        (LinearRegression(**NUMBERS), "weightCol is unset in the estimator and 'w' in the statistics"),
        (LinearRegression(labelCol="y"), "labelCol is 'y'"),
        (LinearRegression(loss="huber"), "Huber"),
        (SubsampledElasticNetCV(), "no folds"),
    ],
)
def test_an_estimator_that_asks_for_other_sums_is_refused(of_day, estimator, message):
    with pytest.raises(InputError, match=message):
        estimator.fit(of_day(0, weightCol="w"))


@pytest.mark.parametrize("params", [{"loss": "huber"}, {"handleInvalid": "impute"}])
def test_what_sums_cannot_serve_is_refused_before_the_scan(params):
    with pytest.raises(InputError, match="Fit the table itself"):
        of_arrays(**params)


def test_vectors_and_levels_must_have_the_same_names(spark):
    def summarize(*names):
        rows = spark.range(20).selectExpr("id AS a", "id % 3 AS b", "id % 5 AS c", "sin(id) AS label")
        return LinearRegression().summarize(VectorAssembler(inputCols=names, outputCol="features").transform(rows))

    with pytest.raises(InputError, match="entries, there is 'b' only in the first and 'c' only in the second"):
        summarize("a", "b") + summarize("a", "c")
    by_level = LinearRegression(featuresCols=["k"], categoricalCols=["k"])
    days = [spark.range(9).selectExpr(f"{kind}(id % 2) AS k", "id AS label") for kind in ("int", "double")]
    with pytest.raises(InputError, match=r"level '0' has become '0\.0'"):
        sum(map(by_level.summarize, days))


def test_the_same_rows_are_not_added_twice(tmp_path):
    one, other, few = of_arrays(slice(1000)), of_arrays(slice(1000, None)), of_arrays(slice(3))
    (one + other).save(tmp_path / "both")
    for pair in [(few, few), (one, of_arrays(slice(1000))), (SufficientStatistics.load(tmp_path / "both"), other)]:
        with pytest.raises(InputError, match="twice"):
            pair[0] + pair[1]


def test_an_empty_day_adds_nothing():
    empty = of_arrays(slice(0))
    assert (empty + of_arrays(slice(0)) + of_arrays()).numInstances == 3000
    with pytest.raises(InputError, match="no rows"):
        LinearRegression().fit(empty)


def test_sums_that_have_lost_digits_warn():
    x = np.column_stack([X[:, 0], X[:, 0] + 1e-7 * X[:, 1]])
    with pytest.warns(AccuracyWarning) as raised:
        LinearRegression().fit(of_arrays(x=x))
    assert "Fit the table itself" in str(raised[-1].message)


@pytest.mark.parametrize("place", ["disk", "hadoop", "connect"])
def test_saved_days_load_by_path_list_and_glob(place, request, tmp_path, remote):
    spark = None if place == "disk" else request.getfixturevalue("spark" if place == "hadoop" else place)
    root = remote(tmp_path) if place == "hadoop" else tmp_path
    x, y = zipf_table(900, [30, 6])
    days = [of_arrays(slice(300 * n, 300 * n + 300), x, y, **LEVELS) for n in range(3)]
    for number, each in enumerate(days):
        each.save(f"{root}/day-{number}", spark=spark)
    with pytest.raises(InputError, match="overwrite=True"):
        days[0].save(f"{root}/day-0", spark=spark)
    days[0].save(f"{root}/day-0", spark=spark, overwrite=True)
    expected = estimate(LinearRegression(**PENALTY).fit(sum(days))).tolist()
    for paths in (f"{root}/day-*", [f"{root}/day-0", f"{root}/day-[12]"]):
        assert estimate(LinearRegression(**PENALTY).fit(SufficientStatistics.load(paths, spark))).tolist() == expected
    for paths, message in [(f"{root}/week-*", "No saved statistics match"), (f"{root}/day-9", "no saved statistics")]:
        with pytest.raises(InputError, match=message):
            SufficientStatistics.load(paths, spark)


def test_statistics_replace_no_model_and_damage_is_named(tmp_path):
    LinearRegression().fit(ArraySource(X, Y)).save(str(tmp_path / "model"))
    with pytest.raises(InputError, match=r"holds a spark_enet.*Model"):
        of_arrays().save(tmp_path / "model", overwrite=True)
    of_arrays().save(tmp_path / "day")
    text = (file := tmp_path / "day/metadata/part-00000").read_text()
    for changed, message in [
        (text[:-40], "truncated or damaged"),
        (text.replace("[3000,", "[3001,"), "checksum"),
        (text.replace(f'"formatVersion":{FORMAT_VERSION}', '"formatVersion":99'), "format 99"),
    ]:
        file.write_text(changed)
        with pytest.raises(InputError, match=message):
            SufficientStatistics.load(tmp_path / "day")


@pytest.mark.parametrize("name", ["dense", "levels"])
@pytest.mark.parametrize("writer", ["spark-3.5", "spark-4"])
@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
def test_every_format_of_statistics_opens(version, writer, name):
    folder = FIXTURES / f"format-{version}"
    expected = json.loads((folder / f"expected-{writer}.json").read_text())["statistics"][name]
    model = SubsampledElasticNetCV(regParams=[0.01, 1]).fit(SufficientStatistics.load(folder / f"{name}-{writer}"))
    assert_close(estimate(model), expected["estimate"], 1e-9)
    assert_close(model.summary.tuning.mean_squared_errors, expected["errors"], 1e-9)
    assert model.summary.skippedBy == {"x": 20}
