"""A Pipeline as a LocalModel gives the Pipeline's predictions, in Python and in SQL."""

import numpy as np
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import Binarizer, Imputer, OneHotEncoder, StandardScaler, StringIndexer, VectorAssembler
from pyspark.ml.functions import vector_to_array
from pyspark.ml.tuning import CrossValidatorModel

from spark_enet import InputError, LinearRegression, LocalModel, LogisticRegression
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
    by_duckdb = pytest.importorskip("duckdb").query_df(table, "t", f"SELECT {local.to_sql('ansi')} FROM t")
    assert_close(by_duckdb.fetchnumpy().popitem()[1], expected, 1e-12)


def test_what_the_stages_would_refuse_gives_no_prediction(spark, tmp_path):
    table = spark.createDataFrame(rows_of(60, ["Oslo", "Rome"]), SCHEMA).dropna(subset=["visits"])
    first = [Imputer(inputCol="x", outputCol="x_"), StringIndexer(inputCol="city", outputCol="city_")]
    assembler = VectorAssembler(inputCols=["x_", "city_", "visits"], outputCol="features")
    local = LocalModel.from_pipeline(Pipeline(stages=[*first, assembler, LinearRegression()]).fit(table))
    found = local.predict({"x": [None, 1, 1], "city": ["Oslo", None, "Oslo"], "visits": [1, 1, None]})
    assert np.isnan(found).tolist() == [False, True, True] and list(local.means) == ["x"]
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
