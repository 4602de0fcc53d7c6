import numpy as np
import pytest
from chispa import assert_approx_df_equality
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.linalg import Vectors
from pyspark.ml.regression import LinearRegression
from sklearn.metrics import r2_score

from spark_enet import SparkEnetError, SubsampledElasticNet
from tests.support import assert_close, beta, estimate, frame, names, regression

X, Y = regression(4000)
METRICS = ("meanSquaredError", "rootMeanSquaredError", "meanAbsoluteError", "r2", "r2adj", "explainedVariance")
METRICS += ("numInstances", "degreesOfFreedom", "devianceResiduals")


@pytest.fixture(scope="module")
def table(spark, tmp_path_factory):
    plain = frame(spark, tmp_path_factory.mktemp("peer"), X, Y, w=np.random.default_rng(1).uniform(0.1, 3, len(Y)))
    return VectorAssembler(inputCols=names(X), outputCol="features").transform(plain)


def both(table, **params):
    peer = LinearRegression(solver="normal", tol=1e-13, maxIter=5000, **params).fit(table)
    return SubsampledElasticNet(method="exact", **params).fit(table), peer


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("weights", [{}, {"weightCol": "w"}], ids=["plain", "weighted"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("standardization", [True, False])
def test_exact_is_sparks_fit(table, weights, intercept, standardization):
    for mix in (0.0, 0.5, 1.0):
        params = {"fitIntercept": intercept, "standardization": standardization, "elasticNetParam": mix}
        ours, peer = both(table, regParam=0.3, **params, **weights)
        np.testing.assert_allclose(estimate(ours), estimate(peer), rtol=1e-4, atol=1e-8)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("params", [{}, {"weightCol": "w", "regParam": 0.2}, {"fitIntercept": False}])
def test_the_summary_is_sparks(table, params):
    ours, peer = both(table, **params)
    shared = [*METRICS, "coefficientStandardErrors", "tValues", "pValues"]
    if "weightCol" in params:  # Spark's weighted r2 depends on the scale of the weights, so scikit-learn judges ours
        rows = ours.transform(table).select("label", "prediction", "w").toPandas()
        assert ours.summary.r2 == pytest.approx(r2_score(rows["label"], rows["prediction"], sample_weight=rows["w"]))
        shared = [name for name in shared if not name.startswith("r2")]
    for name in shared:
        np.testing.assert_allclose(getattr(ours.summary, name), getattr(peer.summary, name), 1e-6, 1e-12, err_msg=name)
    assert_approx_df_equality(ours.summary.residuals, peer.summary.residuals, 1e-9, ignore_nullable=True)


def test_sampling_adds_its_variance_to_the_standard_errors(table):
    model = SubsampledElasticNet(method="uniform", sketchSize=1000).fit(table)
    noise = np.array(LinearRegression().fit(table).summary.coefficientStandardErrors)
    # A quarter of the rows, without replacement: three times the noise variance comes on top.
    np.testing.assert_allclose(model.summary.samplingStandardErrors, np.sqrt(3) * noise[:-1], rtol=0.15)
    np.testing.assert_allclose(model.summary.coefficientStandardErrors[:-1], 2 * noise[:-1], rtol=0.15)


def test_there_are_no_p_values_under_l1(table):
    with pytest.raises(SparkEnetError, match="elasticNetParam=0"):
        _ = SubsampledElasticNet(regParam=0.1, elasticNetParam=0.5).fit(table).summary.pValues


def test_one_row_is_fitted_as_spark_does(table):
    ours, peer = both(table.limit(1))
    assert estimate(ours).tolist() == estimate(peer).tolist()


def test_defaults_are_sparks(spark):
    ours, peer = SubsampledElasticNet(), LinearRegression()
    shared = [param.name for param in peer.params if ours.hasParam(param.name) and peer.hasDefault(param)]
    assert len(shared) == 14 and [ours.getOrDefault(name) for name in shared] == list(map(peer.getOrDefault, shared))


@pytest.mark.parametrize("estimator", [LinearRegression, SubsampledElasticNet])
def test_a_program_written_for_linear_regression(table, estimator):
    model = estimator(maxIter=50, regParam=0.01).setElasticNetParam(0.0).setPredictionCol("guess").fit(table)
    row = model.transform(table).first()
    assert model.hasSummary and model.numFeatures == 6 and model.getRegParam() == 0.01
    assert (
        row.guess
        == pytest.approx(model.predict(row.features))
        == model.coefficients.dot(row.features) + model.intercept
    )
    assert model.evaluate(table).rootMeanSquaredError == pytest.approx(1, abs=0.03)
    assert_close(beta(model), [2, -0.1, 0, 2 / 3, -1, 0], 0.1)


def test_rows_of_weight_zero_do_not_count(spark):
    x, y = regression(3000, 3)
    w = (np.arange(3000) % 100 == 0) * np.linspace(1, 2, 3000)
    rows = [(Vectors.dense(row), float(label), float(weight)) for row, label, weight in zip(x, y, w, strict=True)]
    table = spark.createDataFrame(rows, ["features", "label", "w"])
    model, peer = SubsampledElasticNet(weightCol="w").fit(table), LinearRegression(weightCol="w").fit(table).summary
    without = LinearRegression(weightCol="w").fit(table.where("w > 0")).summary
    for expected in (without, peer):
        np.testing.assert_allclose(
            model.summary.coefficientStandardErrors, expected.coefficientStandardErrors, rtol=1e-8
        )
        np.testing.assert_allclose(model.summary.pValues, expected.pValues, rtol=1e-6, atol=1e-14)
        for ours in (model.summary, model.evaluate(table)):
            assert (ours.numInstances, ours.degreesOfFreedom) == (expected.numInstances, expected.degreesOfFreedom)
