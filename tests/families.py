"""Tables for the families of generalized linear models, and their fits by other packages."""

import numpy as np
import pytest
from pyspark.ml.linalg import Vectors

from jobs.calibration.skewed import labels
from tests.support import regression

POWERS = {"poisson": 1.0, "gamma": 2.0, "tweedie": 1.5}


def glm_table(family, rows=3000, width=6, seed=0):
    """Features, labels, weights and offsets."""
    x, signal = regression(rows, width, seed, noise=0)
    rng = np.random.default_rng([seed, 2])
    offset = np.log(rng.uniform(0.2, 2, rows))
    eta = 0.7 * (signal - 3) / signal.std() - 0.5 + offset
    y = labels(family, eta, rng) if family in ("binomial", *POWERS) else np.exp(eta) + 0.2 * rng.random(rows)
    return x, y, rng.integers(1, 4, rows).astype(float), offset


def vector_frame(session, x, y, **more):
    values = np.column_stack([y, *more.values()]).tolist()
    rows = [(Vectors.dense(features), *scalars) for features, scalars in zip(x, values, strict=True)]
    return session.createDataFrame(rows, ["features", "label", *more])


def by_glum(family, x, y, w=None, offset=None, reg=0.0, mix=0.0, **params):
    """The coefficients, then the intercept."""
    glum = pytest.importorskip("glum")
    distribution = "binomial" if family == "binomial" else glum.TweedieDistribution(POWERS[family])
    link = "logit" if family == "binomial" else "log"
    solver = glum.GeneralizedLinearRegressor(
        family=distribution, link=link, alpha=reg, l1_ratio=mix, gradient_tol=1e-10, max_iter=500, **params
    )
    solver.fit(x, y, sample_weight=w, offset=offset)
    return np.append(solver.coef_, solver.intercept_)


def by_statsmodels(family, x, y, w=None, offset=None):
    """Its results, with the intercept last."""
    sm = pytest.importorskip("statsmodels.api")
    log = sm.families.links.Log()
    kinds = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson(), "gamma": sm.families.Gamma(log)}
    kind = kinds.get(family) or sm.families.Tweedie(log, POWERS[family])
    return sm.GLM(y, np.column_stack([x, np.ones(len(y))]), kind, offset, var_weights=w).fit(tol=1e-12)
