import numpy as np
import pytest

from spark_enet.core.model.penalty import alpha_abs, alpha_abs_gradient, alpha_abs_hessian


@pytest.mark.parametrize("alpha", [0.5, 10.0])
def test_matches_the_papers_formulas(alpha):
    x = np.linspace(-3, 3, 41)
    up, down = np.exp(alpha * x), np.exp(-alpha * x)
    np.testing.assert_allclose(alpha_abs(x, alpha), (np.log(1 + down) + np.log(1 + up)) / alpha, rtol=1e-13)
    np.testing.assert_allclose(alpha_abs_gradient(x, alpha), 1 / (1 + down) - 1 / (1 + up), atol=1e-15)
    np.testing.assert_allclose(alpha_abs_hessian(x, alpha), 2 * alpha * up / (1 + up) ** 2, rtol=1e-12)


def test_does_not_overflow():
    x = np.array([-1e200, -1e3, 1e3, 1e200])
    with np.errstate(over="raise", invalid="raise"):
        assert alpha_abs(x, 1e6).tolist() == np.abs(x).tolist()
        assert alpha_abs_gradient(x, 1e6).tolist() == [-1, -1, 1, 1]
        assert alpha_abs_hessian(x, 1e6).tolist() == [0, 0, 0, 0]
