"""GeneralizedLinearRegression against Spark's own; and the families of SubsampledElasticNet on Spark."""

import numpy as np
import pytest
from chispa import assert_approx_df_equality
from pyspark.ml import regression

from spark_enet import (
    GeneralizedLinearRegression,
    GeneralizedLinearRegressionModel,
    InputError,
    LocalModel,
    ParquetSource,
    SparkEnetError,
    SubsampledElasticNet,
    SubsampledElasticNetModel,
)
from tests.families import by_statsmodels, glm_table, vector_frame
from tests.support import assert_close, columns, estimate, names, write_parquet

OURS = {
    "poisson": {"family": "Poisson"},
    "tweedie": {"family": "tweedie", "variancePower": 1.5, "linkPower": 0.0},
    "binomial": {"family": "binomial"},
    "gaussian": {},
    "gamma": {"family": "gamma", "link": "log"},
    "gaussian, log": {"link": "log"},
    "poisson, as tweedie": {"family": "tweedie", "variancePower": 1.0},
    "gamma, at power 3": {"family": "tweedie", "variancePower": 3.0, "linkPower": 0.0},
    "gaussian, as tweedie": {"family": "tweedie", "variancePower": 0.0},
    "gamma, as tweedie": {"family": "tweedie", "variancePower": 2.0, "linkPower": 0.0},
    "poisson, no intercept": {"family": "poisson", "fitIntercept": False},
}
FIGURES = "numInstances rank degreesOfFreedom residualDegreeOfFreedom residualDegreeOfFreedomNull"
FIGURES += " deviance nullDeviance dispersion coefficientStandardErrors tValues"


def table_of(session, family, rows=1200):
    x, y, w, offset = glm_table(family, rows, 3)
    return vector_frame(session, x, y, w=w, offset=offset)


def assert_same_outputs(one, other, table, tolerance):
    found, expected = (model.transform(table).drop("features").toPandas() for model in (one, other))
    assert list(found) == list(expected)
    assert_close(found, expected.to_numpy(), tolerance)


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("case", OURS)
def test_the_fit_and_its_summary_are_sparks(spark, case):
    table = table_of(spark, case.split(",")[0]).cache()
    params = {**OURS[case], "weightCol": "w", "offsetCol": "offset", "regParam": 0.05, "linkPredictionCol": "eta"}
    theirs = regression.GeneralizedLinearRegression(**params, tol=1e-9, maxIter=50).fit(table)
    ours = GeneralizedLinearRegression(**params, tol=1e-9).fit(table)
    assert_close(estimate(ours), estimate(theirs), 1e-6)
    for name in FIGURES.split() + ["aic"] * (params.get("variancePower", 0) in (0, 1, 2)):
        assert getattr(ours.summary, name) == pytest.approx(getattr(theirs.summary, name), rel=1e-5), name
    assert ours.summary.pValues == pytest.approx(theirs.summary.pValues, rel=1e-3, abs=1e-12)
    assert_same_outputs(ours, theirs, table, 1e-4)
    # Spark's deviance residuals share its Tweedie deviance's error at labels near zero.
    rows = table.where("label = 0 OR label > 0.1")
    for kind in ("deviance", "pearson", "working", "response"):
        assert_approx_df_equality(
            *(m.evaluate(rows).residuals(kind) for m in (ours, theirs)), 1e-4, ignore_nullable=True
        )

    sampled = GeneralizedLinearRegression(**params, pilotSize=300, sketchSize=400).fit(table)
    errors = theirs.summary.coefficientStandardErrors
    assert (np.abs(estimate(sampled) - estimate(theirs))[: len(errors)] < 0.1 * np.array(errors)).all()
    assert sampled.summary.coefficientStandardErrors == pytest.approx(errors, rel=0.02)


def test_it_has_sparks_params_with_sparks_defaults(spark):
    ours, theirs = GeneralizedLinearRegression(), regression.GeneralizedLinearRegression()
    defaults = {param.name: value for param, value in theirs.extractParamMap().items()}
    assert {name: ours.getOrDefault(name) for name in defaults} == defaults
    assert [param.name for param in theirs.params if not ours.hasParam(param.name)] == []


def test_a_row_of_weight_zero_is_no_observation(spark):
    """So it is in R's glm. Spark counts it in the degrees of freedom, which makes its errors too small."""
    x, y, w, _ = glm_table("gamma", 100, 3)
    table, params = vector_frame(spark, x, y, w=w - 1), {**OURS["gamma"], "weightCol": "w", "tol": 1e-9}
    ours = GeneralizedLinearRegression(**params).fit(table).summary
    theirs = regression.GeneralizedLinearRegression(**params).fit(table.where("w > 0")).summary
    for name in [*FIGURES.split(), "aic"]:
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-5), name


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("params", [{"family": "poisson"}, OURS["poisson, as tweedie"]], ids=str)
def test_the_printed_summary_has_sparks_figures(spark, params):
    table = table_of(spark, "poisson", 100)
    kinds = (GeneralizedLinearRegression, regression.GeneralizedLinearRegression)
    ours, theirs = (repr(kind(**params).fit(table).summary) for kind in kinds)
    # Spark prints the residual degrees of freedom beside the null deviance too.
    assert ours.split() == theirs.replace("on 96 degrees", "on 99 degrees", 1).split()


def test_another_link_goes_to_spark(session, tmp_path):
    table = table_of(session, "binomial", 100)
    kinds = (GeneralizedLinearRegression, regression.GeneralizedLinearRegression)
    ours, theirs = (kind(family="binomial", link="probit").fit(table) for kind in kinds)
    assert isinstance(ours, GeneralizedLinearRegressionModel) and "link is probit" in ours.summary.notes[0]
    assert_close(estimate(ours), estimate(theirs), 1e-9)
    ours.save(str(tmp_path / "model"))
    loaded = GeneralizedLinearRegressionModel.load(str(tmp_path / "model"))
    assert loaded.transform(table).first().prediction == pytest.approx(theirs.transform(table).first().prediction)


@pytest.mark.slow
def test_a_model_that_spark_fitted_takes_maps_of_the_estimators_params(session, tmp_path):
    table, found = table_of(session, "binomial", 50), []
    for at, kind in enumerate([GeneralizedLinearRegression, regression.GeneralizedLinearRegression]):
        estimator = kind(family="binomial", link="probit", maxIter=2)
        model, renamed = estimator.fit(table), {estimator.predictionCol: "p"}
        model.save(str(tmp_path / str(at)))
        loaded = type(model).load(str(tmp_path / str(at)))
        assert model.uid == estimator.uid and model.transform(table, renamed).columns[-1] == "p"
        found.append([each.transform(table, renamed).columns for each in (model.copy(), loaded)])
    assert found[0] == found[1]


def test_models_pass_to_spark_and_back(session, tmp_path):
    table = table_of(session, "tweedie", 100)
    params = {"family": "tweedie", "variancePower": 1.5, "offsetCol": "offset"}
    for ours in (
        GeneralizedLinearRegression(**params, linkPower=0).fit(table),
        SubsampledElasticNet(**params).fit(table),
    ):
        (theirs := ours.toSpark()).write().overwrite().save(str(tmp_path / "model"))
        back = GeneralizedLinearRegressionModel.load(str(tmp_path / "model"))
        for other in (theirs, back):
            assert_same_outputs(ours, other, table, 1e-10)
    with pytest.raises(SparkEnetError, match="no AIC"):
        _ = back.evaluate(table).aic


def test_an_exposure_reaches_every_reader_and_every_prediction(session, tmp_path):
    x, y, _, offset = glm_table("poisson", 3000, 3)
    data = columns(x, y, years=np.exp(offset), city=np.array(["a", "b"])[np.arange(3000) % 2])
    folder = write_parquet(tmp_path / "table", data, [1500, 1500])
    frame, full = (
        session.read.parquet(folder),
        by_statsmodels("poisson", np.c_[x, np.arange(3000) % 2], y, None, offset),
    )
    estimator = SubsampledElasticNet(
        featuresCols=[*names(x), "city"],
        categoricalCols=["city"],
        referenceLevels=["a"],
        family="poisson",
        exposureCol="years",
        method="auto",
        pilotSize=400,
        sketchSize=600,
    )
    for table, direct in ((frame, True), (frame, False), (ParquetSource(session, folder), True)):
        model = estimator.setDirectRead(direct).fit(table)
        assert (np.abs(estimate(model) - full.params) < 0.1 * full.bse).all()
    assert (
        model.summary.deviance == pytest.approx(full.deviance) == pytest.approx(3000 * model.summary.quality.deviance)
    )

    model.save(str(tmp_path / "model"))
    loaded, expected = (
        SubsampledElasticNetModel.load(str(tmp_path / "model")),
        LocalModel.load(tmp_path / "model").predict(data),
    )
    assert_close(expected, full.fittedvalues, 0.01)
    found = loaded.transform(frame).selectExpr("prediction", f"{loaded.toSQL()} AS by_sql").toPandas()
    assert_close(np.sort(found.to_numpy(), axis=0), np.sort(expected)[:, None].repeat(2, axis=1), 1e-12)
    with pytest.raises(InputError, match=r"no column 'years' \(exposureCol\)"):
        loaded.transform(frame.drop("years"))


def test_stored_statistics_say_that_they_cannot_serve(spark, tmp_path):
    x, y, *_ = glm_table("poisson", 200, 3)
    table = ParquetSource(spark, write_parquet(tmp_path / "table", columns(x, y)))
    estimator = SubsampledElasticNet(featuresCols=names(x), family="poisson")
    with pytest.raises(InputError, match="Poisson deviance is no function of sums"):
        estimator.summarize(table)
    statistics = SubsampledElasticNet(featuresCols=names(x)).summarize(table)
    with pytest.raises(InputError, match="Poisson deviance is no function of sums"):
        estimator.fit(statistics)
    with pytest.raises(InputError, match="Statistics cannot give"):
        GeneralizedLinearRegression(family="poisson").fit(statistics)
    model = estimator.setStatisticsPath(tmp_path / "sums").fit(table)
    assert "did not serve this fit" in model.summary.notes[-1]
