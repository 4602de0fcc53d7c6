"""A family's derivatives are those of its loss."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import huber
from sklearn.metrics import log_loss, mean_tweedie_deviance

from spark_enet.core.families.family import Gaussian
from spark_enet.core.families.generalized import Binomial, Tweedie
from spark_enet.core.families.huber import Huber
from tests import support  # noqa: F401  (it seeds hypothesis)

STEP = 1e-6


def differences(function, at):
    return (function(at + STEP) - function(at - STEP)) / (2 * STEP)


@pytest.mark.parametrize("family", [Gaussian(), Huber(1.5)], ids=lambda family: family.loss_name)
@given(seed=st.integers(0, 1000))
def test_the_derivatives_are_the_finite_differences(family, seed):
    y, eta = np.random.default_rng(seed).normal(0, 2, (2, 20))
    np.testing.assert_allclose(family.gradient(y, eta), differences(lambda at: family.loss(y, at), eta), atol=1e-6)
    np.testing.assert_allclose(family.curvature(y, eta), differences(lambda at: family.gradient(y, at), eta), atol=1e-6)


@pytest.mark.parametrize("power", [None, 1.0, 1.3, 2.0], ids=["binomial", "poisson", "tweedie", "gamma"])
@given(seed=st.integers(0, 1000))
def test_a_glms_loss_is_half_scikit_learns_deviance_with_its_derivatives(power, seed):
    rng, family = np.random.default_rng(seed), Binomial() if power is None else Tweedie(power)
    eta, y = rng.normal(0, 1, 20), rng.integers(0, 2, 20) * (1.0 if power is None else rng.random(20)) + (power == 2)
    mu = family.link.inverse(eta)
    deviance = 2 * log_loss(y, mu, labels=[0, 1]) if power is None else mean_tweedie_deviance(y, mu, power=power)
    assert 2 * family.loss(y, eta).mean() == pytest.approx(deviance)
    np.testing.assert_allclose(family.gradient(y, eta), differences(lambda at: family.loss(y, at), eta), atol=1e-6)
    np.testing.assert_allclose(family.curvature(y, eta), differences(lambda at: family.gradient(y, at), eta), atol=1e-6)


@given(seed=st.integers(0, 1000), scale=st.floats(0.1, 10))
def test_hubers_terms_at_any_scale_are_those_of_scipys_function(seed, scale):
    y, eta = np.random.default_rng(seed).normal(0, 2, (2, 20))

    def terms(eta=eta, scale=scale):
        return Huber(1.5).row_terms(y + 7, eta, origin=7, scale=scale)

    np.testing.assert_allclose(terms().value, scale * (0.5 + huber(1.5, (y - eta) / scale)))
    np.testing.assert_allclose(terms().gradient, differences(lambda at: terms(eta=at).value, eta), atol=1e-6)
    np.testing.assert_allclose(terms().scale_gradient, differences(lambda at: terms(scale=at).value, scale), atol=1e-6)
    np.testing.assert_allclose(terms().coupling, differences(lambda at: terms(scale=at).gradient, scale), atol=1e-6)
