"""A Pipeline as a LocalModel gives the Pipeline's predictions, in Python and in SQL."""

import json
import math
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from pyspark.errors import IllegalArgumentException
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import Binarizer, Imputer, OneHotEncoder, StandardScaler, StringIndexer, VectorAssembler
from pyspark.ml.functions import vector_to_array
from pyspark.ml.tuning import CrossValidatorModel

from spark_enet import InputError, LinearRegression, LinearRegressionModel, LocalModel, LogisticRegression
from tests.support import assert_close

SCHEMA = "x double, visits int, grade int, city string, size string, label double"


def rows_of(count, cities):
    rng = np.random.default_rng(0)

    def some(values):
        return [values[at] for at in rng.integers(len(values), size=count)]

    x = [None if at % 9 == 0 else value for at, value in enumerate(rng.normal(5, 2, count).tolist())]
    values = (x, some([None, 1, 2, 7]), some([None, 0, 1, 1, 2]), some(cities), some(["s", ""]), some([0.0, 1.0]))
    return list(zip(*values, strict=True))


def stages(drop_last, with_mean):
    return [
        Imputer(inputCols=["x", "visits"], outputCols=["x_", "visits_"]),
        Imputer(inputCol="grade", outputCol="grade_", strategy="mode"),
        StringIndexer(inputCols=["city", "size"], outputCols=["city_", "size_"], handleInvalid="keep"),
        OneHotEncoder(inputCols=["city_", "grade_"], outputCols=["cities", "grades"], dropLast=drop_last),
        VectorAssembler(inputCols=["x_", "cities", "size_", "visits_", "grades"], outputCol="raw"),
        StandardScaler(inputCol="raw", outputCol="features", withMean=with_mean),
    ]


@pytest.mark.sweep(quick=1)
@pytest.mark.filterwarnings("ignore::spark_enet.AccuracyWarning")
@pytest.mark.parametrize(
    ("kind", "drop_last", "with_mean"), [(LogisticRegression, False, True), (LinearRegression, True, False)]
)
def test_it_predicts_from_raw_columns_with_nulls_and_new_levels(spark, tmp_path, kind, drop_last, with_mean):
    """An empty text is a level of its own, and the mean of a column of integers is cut to a whole number."""
    cities = ["Oslo", "Rome", None]
    pipeline = Pipeline(stages=[*stages(drop_last, with_mean), kind(regParam=0.01)])
    pipeline.fit(spark.createDataFrame(rows_of(200, cities), SCHEMA)).save(str(tmp_path / "pipeline"))
    fitted = PipelineModel.load(str(tmp_path / "pipeline"))
    LocalModel.from_pipeline(CrossValidatorModel(fitted)).save(tmp_path / "local")
    local, new = LocalModel.load(tmp_path / "local"), spark.createDataFrame(rows_of(80, [*cities, "Lima"]), SCHEMA)
    assert local.columns == ["x", "city", "size", "visits", "grade"]

    output = vector_to_array("probability")[1] if kind is LogisticRegression else "prediction"
    expected = [row[0] for row in fitted.transform(new).select(output).collect()]
    assert_close(local.predict(table := new.toPandas()), expected, 1e-12)
    assert_close([row[0] for row in new.selectExpr(local.to_sql()).collect()], expected, 1e-12)
    by_duckdb = duckdb.query_df(table, "t", f"SELECT {local.to_sql('ansi')} FROM t")
    assert_close(by_duckdb.fetchnumpy().popitem()[1], expected, 1e-12)


def test_what_the_stages_refuse_is_an_error_that_names_the_value(spark, tmp_path):
    table = spark.createDataFrame(rows_of(60, ["Oslo", "Rome"]), SCHEMA).dropna(subset=["visits"])
    first = [Imputer(inputCol="x", outputCol="x_"), StringIndexer(inputCol="city", outputCol="city_")]
    assembler = VectorAssembler(inputCols=["x_", "city_", "visits"], outputCol="features")
    local = LocalModel.from_pipeline(Pipeline(stages=[*first, assembler, LinearRegression()]).fit(table))
    rows = {"x": [None, 1], "city": ["Oslo", "Rome"], "visits": [1, 1]}
    assert local.predict(rows)[0] == pytest.approx(local.predict({**rows, "x": local.means["x"]})[0])
    assert list(local.means) == ["x"]
    for column, values, message in [
        ("city", ["Oslo", " Rome"], "holds ' Rome', which the Pipeline's StringIndexer never saw"),
        ("city", ["Oslo", None], "holds a missing value"),
        ("visits", [1, None], "holds a missing value"),
        ("visits", ["1", "2"], "has type string"),
    ]:
        with pytest.raises(InputError, match=f"'{column}' {message}"):
            local.predict({**rows, column: values})
    local.save(tmp_path / "local")
    with pytest.raises(InputError, match="already exists"):
        local.save(tmp_path / "local")


def test_any_other_stage_is_refused_by_name(spark):
    table = spark.createDataFrame(rows_of(30, ["Oslo"]), SCHEMA).dropna()
    binarizer = Binarizer(inputCol="x", outputCol="high", threshold=5)
    fitted = Pipeline(stages=[binarizer, LinearRegression(featuresCols=["high"])]).fit(table)
    with pytest.raises(InputError, match="the stage Binarizer"):
        LocalModel.from_pipeline(fitted)
    with pytest.raises(InputError, match="ends in a Binarizer"):
        LocalModel.from_pipeline(PipelineModel([binarizer]))


def predictions(fitted, frame):
    return [row[0] for row in fitted.transform(frame).select("prediction").collect()]


def by_sql(local, frame):
    return [row[0] for row in frame.selectExpr(local.to_sql()).collect()]


def arrow_table(frame, arrow_type):
    return pa.table({name: pa.array([row[name] for row in frame.collect()], arrow_type) for name in frame.columns})


OTHER_TYPES = {
    "bigint": pa.int64(),
    "double": pa.float64(),
    "float": pa.float32(),
    "decimal(5,1)": pa.decimal128(5, 1),
    "decimal(5,2)": pa.decimal128(5, 2),
}


@pytest.mark.sweep(quick=1)
@pytest.mark.filterwarnings("ignore::spark_enet.AccuracyWarning")
@pytest.mark.parametrize("fitted_type", ["int", "double", "decimal(5,1)"])
def test_a_column_of_another_type_is_filled_and_spelt_as_spark_does(spark, fitted_type):
    def table(type_name):
        values = [
            f"CAST(nullif(id % {count}, 0) AS {type_name}) AS {name}"
            for name, count in zip("abc", (3, 4, 5), strict=True)
        ]
        return spark.range(0, 21, 1, 1).selectExpr(*values)

    first = [
        Imputer(inputCols=["a", "b"], outputCols=["a_", "b_"]),
        StringIndexer(inputCols=["b_", "c"], outputCols=["b__", "c_"], handleInvalid="keep"),
    ]
    training = table(fitted_type).selectExpr("*", "randn(0) AS label")
    fitted = Pipeline(stages=[*first, LinearRegression(featuresCols=["a_", "b__", "c_"])]).fit(training)
    local = LocalModel.from_pipeline(fitted)
    assert_close(local.predict(training.toPandas()), predictions(fitted, training), 1e-12)
    for type_name, arrow_type in OTHER_TYPES.items():
        expected = predictions(fitted, new := table(type_name))
        assert_close(local.predict(arrow_table(new, arrow_type)), expected, 1e-12)
        assert_close(by_sql(local, new), expected, 1e-12)


def test_an_indexer_takes_numbers_for_texts_but_no_booleans_or_dates(spark):
    table = spark.sql("SELECT * FROM VALUES ('true', 1), ('2020-01-01', 2), ('1.0E7', 4), ('7', 8) AS t(x, label)")
    indexer = StringIndexer(inputCol="x", outputCol="x_", handleInvalid="keep")
    fitted = Pipeline(stages=[indexer, LinearRegression(featuresCols=["x_"])]).fit(table.coalesce(1))
    local = LocalModel.from_pipeline(fitted)
    for value in ("1e7D", "7"):
        new = spark.sql(f"SELECT {value} AS x")
        assert_close([local.predict(new.first().asDict()), *by_sql(local, new)], predictions(fitted, new) * 2, 1e-12)
    for value in ("true", "DATE '2020-01-01'"):
        new = spark.sql(f"SELECT {value} AS x")
        with pytest.raises(IllegalArgumentException):
            fitted.transform(new)
        with pytest.raises(InputError, match="which the Pipeline's stages refuse"):
            local.predict(new.first().asDict())
        assert by_sql(local, new) == [None]


@pytest.mark.sweep(quick=1)
def test_a_row_is_dropped_by_any_column_but_the_label_before_a_later_stage_refuses_it(session):
    table = session.sql("SELECT * FROM VALUES (1D, 'a', 'no'), (2D, 'a', 'yes'), (4D, 'b', 'yes') AS t(x, shop, word)")
    first = [
        StringIndexer(inputCol="word", outputCol="label", handleInvalid="skip"),
        StringIndexer(inputCol="shop", outputCol="unused", handleInvalid="skip"),
        VectorAssembler(inputCols=["x"], outputCol="features"),
    ]
    fitted = Pipeline(stages=[*first, LinearRegression()]).fit(table.coalesce(1))
    local = LocalModel.from_pipeline(fitted)
    new = session.sql("SELECT * FROM VALUES (3D, 'a'), (3D, 'c'), (NULL, 'c') AS t(x, shop)")
    [kept] = predictions(fitted, new.selectExpr("*", "'no' AS word"))
    in_duckdb = duckdb.from_df(new.toPandas()).select(local.to_sql("ansi")).fetchall()
    assert local.columns == ["x", "shop"]
    for found in (local.predict(new.toPandas()), by_sql(local, new), [row[0] for row in in_duckdb]):
        np.testing.assert_allclose(np.array(found, dtype=float), [kept, math.nan, math.nan])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spark_enet.AccuracyWarning")
@pytest.mark.parametrize("value", ["concat('it\\'s ', id)", "id", "id / 7", "string(NULL)"])
def test_hundreds_of_levels_or_none(spark, tmp_path, value):
    table = spark.range(0, 310, 1, 1).selectExpr(f"{value} AS x", "id AS code", "randn(0) AS label")
    first = [
        StringIndexer(inputCol="x", outputCol="x_", handleInvalid="keep"),
        OneHotEncoder(inputCol="code", outputCol="code_", handleInvalid="keep"),
        VectorAssembler(inputCols=["x_", "code_"], outputCol="features"),
    ]
    fitted = Pipeline(stages=[*first, LinearRegression(regParam=0.1)]).fit(table.where("code < 300"))
    LocalModel.from_pipeline(fitted).save(tmp_path / "local")
    local, rows = LocalModel.load(tmp_path / "local"), table.toPandas()
    in_duckdb = [row[0] for row in duckdb.from_df(rows).select(local.to_sql("ansi")).fetchall()]
    for found in (local.predict(rows), by_sql(local, table), in_duckdb):
        assert_close(found, predictions(fitted, table), 1e-12)


class TestWithoutTheColumnsTypes:
    """The Imputer's mean is 1.5, which Spark cuts to 1 in a column of integers."""

    @pytest.fixture
    def table(self, spark):
        return spark.sql("SELECT * FROM VALUES (1, 3D), (2, 5D), (NULL, 4D) AS t(x, label)").coalesce(1)

    @pytest.fixture
    def fitted(self, table):
        return Pipeline(stages=[Imputer(inputCol="x", outputCol="x_"), LinearRegression(featuresCols=["x_"])]).fit(
            table
        )

    def as_format_4(self, fitted, scales, folder):
        fitted.stages[1].save(str(folder / "model"))
        [file] = (folder / "model/metadata").glob("part-*")
        saved = json.loads(file.read_text())
        del saved["columnTypes"], saved["model"]["inputs"]
        file.write_text(json.dumps({**saved, "formatVersion": 4, "columnScales": scales}))
        return LocalModel.from_pipeline(
            PipelineModel([fitted.stages[0], LinearRegressionModel.load(str(folder / "model"))])
        )

    def test_the_input_shows_its_type_or_else_is_refused(self, table, fitted, tmp_path):
        local, expected = self.as_format_4(fitted, None, tmp_path), predictions(fitted, table)
        for found in (local.predict(arrow_table(table.select("x"), pa.int32())), local.predict({"x": [1, 2, None]})):
            assert_close(found, expected, 1e-12)
        assert_close(by_sql(local, table), expected, 1e-12)
        for data in (table.toPandas(), {"x": None}):
            with pytest.raises(InputError, match="no record of its type"):
                local.predict(data)
        with pytest.raises(InputError, match="no record of its type"):
            local.to_sql("ansi")

    @pytest.mark.sweep(quick=1)
    @pytest.mark.parametrize(("scales", "type_name"), [({"x": -1}, "int"), ({"x": 0}, "decimal(5,0)"), ({}, "double")])
    def test_format_4_has_enough_of_them(self, spark, fitted, tmp_path, scales, type_name):
        expected = predictions(fitted, spark.sql(f"SELECT CAST(NULL AS {type_name}) AS x"))
        assert_close(self.as_format_4(fitted, scales, tmp_path).predict({"x": [None]}), expected, 1e-12)


@pytest.mark.filterwarnings("ignore::spark_enet.AccuracyWarning")
def test_a_pipeline_that_was_folded_in_format_4_predicts_as_it_did(tmp_path):
    old = LocalModel.load(Path(__file__).parent.parent / "fixtures/format-4/local-spark-4")
    old.save(tmp_path / "again")
    expected = [old.intercept + old.coefficients[2], old.intercept, math.nan]
    for local in (old, LocalModel.load(tmp_path / "again")):
        np.testing.assert_allclose(local.predict({"x": 0, "city": [" a", "new", None]}), expected)
