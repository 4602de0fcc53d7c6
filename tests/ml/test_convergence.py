"""No model comes back unconverged, unless the user's own maxIter has stopped it."""

import numpy as np
import pytest
from pyspark.ml import Pipeline, regression
from pyspark.ml.evaluation import RegressionEvaluator

from spark_enet import (
    ArraySource,
    ConvergenceWarning,
    CrossValidator,
    GeneralizedLinearRegression,
    InputError,
    LinearRegression,
    SubsampledElasticNet,
    SubsampledElasticNetCV,
)
from tests.families import by_glum, glm_table, vector_frame
from tests.support import estimate, fit, with_outliers

X, Y, *_ = glm_table("gamma", 300, 2)
BEYOND_FLOATS = np.where(np.arange(len(Y)) % 50 == 0, -5000.0, 0.0)  # as an offset: exp(5000) is no float64
GAMMA = {"family": "gamma", "link": "log", "offsetCol": "offset", "maxIter": 1}


def test_a_fit_that_needs_over_a_hundred_steps_takes_them():
    """Newton's method lowers an exponential by one unit of the linear predictor a step."""
    offsets = BEYOND_FLOATS / 25
    model = fit(X, Y, source={"offsets": offsets}, family="gamma")
    gradient = (1 - Y / model.toLocal().predict(X, offsets)) @ np.column_stack([X, np.ones(len(Y))])
    assert model.summary.converged and model.summary.totalIterations > model.getMaxIter() == 100
    assert np.abs(gradient).max() < 1e-4


@pytest.mark.parametrize(
    "estimator",
    [
        SubsampledElasticNet(family="gamma"),
        SubsampledElasticNet(family="gamma", method="exact"),
        SubsampledElasticNetCV(family="gamma", regParams=[0.1], elasticNetParam=0),
        GeneralizedLinearRegression(family="gamma", link="log"),
    ],
    ids=["in hand", "by scans", "tuned", "a drop-in with no DataFrame"],
)
def test_a_fit_that_cannot_converge_is_an_error(estimator):
    with pytest.raises(InputError, match=r"cannot minimise the gamma deviance.*offsets that dwarf"):
        estimator.fit(ArraySource(X, Y, offsets=BEYOND_FLOATS))


def test_a_drop_in_that_cannot_converge_gives_sparks_model(spark):
    frame = vector_frame(spark, X, Y, offset=BEYOND_FLOATS)
    model, theirs = (
        kind(**GAMMA).fit(frame) for kind in (GeneralizedLinearRegression, regression.GeneralizedLinearRegression)
    )
    np.testing.assert_array_equal(estimate(model), estimate(theirs))
    assert "cannot minimise" in model.summary.notes[0] and model.summary.method == "spark"


def test_a_tuner_takes_no_metric_from_a_fit_that_cannot_converge(spark):
    estimator = SubsampledElasticNet(family="gamma", offsetCol="offset", method="auto")
    tuner = CrossValidator(estimator=estimator, estimatorParamMaps=[{}], evaluator=RegressionEvaluator(), numFolds=2)
    with pytest.raises(InputError, match="cannot minimise"):
        tuner.fit(vector_frame(spark, X, Y, offset=BEYOND_FLOATS))


@pytest.mark.parametrize(
    "wrapped", [lambda stage: stage, lambda stage: Pipeline(stages=[stage])], ids=["alone", "staged"]
)
def test_a_tuner_says_when_max_iter_has_stopped_a_fold(spark, wrapped):
    estimator = wrapped(LinearRegression(loss="huber", maxIter=1))
    tuner = CrossValidator(estimator=estimator, estimatorParamMaps=[{}], evaluator=RegressionEvaluator(), numFolds=2)
    with pytest.warns(ConvergenceWarning) as caught:
        tuner.fit(vector_frame(spark, *with_outliers("gross outliers", 300, 2)))
    assert sum("maxIter stopped a fit at fold" in str(each.message) for each in caught) == 2


def test_a_rare_level_with_a_high_rate_takes_few_passes():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.random(50_000) < 0.002, rng.standard_normal(50_000)])
    y = rng.poisson(1 + 49 * x[:, 0]).astype(float)
    model = fit(x, y, family="poisson", method="exact")
    assert estimate(model) == pytest.approx(by_glum("poisson", x, y), abs=1e-6) and model.summary.numPasses <= 11
