import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from tests.support import assert_close, beta, estimate, fit, regression, weighted_sd

seeds = st.integers(0, 10**6)
penalties = st.fixed_dictionaries(
    {"regParam": st.sampled_from([0.0, 1e-3, 0.1, 3.0]), "elasticNetParam": st.sampled_from([0.0, 0.3, 1.0])}
)


@given(seeds, penalties, st.lists(st.integers(0, 9000), max_size=6), st.sampled_from([60, 9000]))
def test_the_exact_fit_ignores_partitioning_and_order(seed, penalty, cuts, count):
    x, y = regression(count, seed=seed)
    rng = np.random.default_rng(seed)
    rows, columns = rng.permutation(count), rng.permutation(6)
    source = {"partitions": np.diff([0, *sorted(cut % count for cut in cuts), count])}
    plain, moved = (
        fit(x, y, method="exact", **penalty),
        fit(x[rows][:, columns], y[rows], source=source, method="exact", **penalty),
    )
    assert_close(estimate(moved), np.append(beta(plain)[columns], plain.intercept), 1e-9)


@given(seeds, penalties, st.floats(-8, 8), st.floats(-1e4, 1e4), st.sampled_from(["exact", "posp", "leverage"]))
def test_rescaling_a_column_changes_the_fit_as_algebra_says(seed, penalty, power, shift, method):
    x, y = regression(2000, seed=seed)
    moved = x.copy()
    moved[:, 1] = 10**power * (x[:, 1] + shift)
    params = {"method": method, "pilotSize": 300, "sketchSize": 500, **penalty}
    before, after = fit(x, y, **params), fit(moved, y, **params)
    assert_close(beta(after) * [1, 10**power, 1, 1, 1, 1], beta(before), 1e-7)
    assert_close(after.toLocal().predict(moved), before.toLocal().predict(x), 1e-7)


@given(seeds, penalties, st.integers(2, 40), st.integers(1, 30), st.booleans(), st.booleans(), st.booleans())
def test_every_exact_fit_meets_the_optimality_conditions(seed, penalty, rows, width, intercept, standardize, twin):
    x, y = regression(rows, width, seed)
    x[:, -1] = x[:, 0] if twin else x[:, -1]
    w = np.random.default_rng(seed).uniform(0.1, 2, rows)
    model = fit(x, y, w, method="exact", fitIntercept=intercept, standardization=standardize, **penalty)
    b, c = beta(model), weighted_sd(x, w) if standardize else np.ones(width)
    l1 = penalty["regParam"] * penalty["elasticNetParam"] * c
    l2 = penalty["regParam"] * (1 - penalty["elasticNetParam"]) * c**2 / weighted_sd(y, w)
    weighted = w * (y - x @ b - model.intercept) / w.sum()
    gradient, slack = l2 * b - x.T @ weighted, 1e-6 * np.abs(x).max(axis=0) * np.abs(y).max()
    assert model.summary.converged
    assert (np.where(b == 0, np.abs(gradient) - l1, np.abs(gradient + l1 * np.sign(b))) <= slack).all()
    assert abs(weighted.sum()) < 1e-9 if intercept else model.intercept == 0


@given(seeds, st.sampled_from(["posp", "lopt", "leverage", "uniform", "exact"]), st.booleans(), st.booleans())
def test_sparse_and_dense_rows_give_one_model(seed, method, replacement, intercept):
    x, y = regression(1500, seed=seed)
    x[:, 2:] *= np.random.default_rng(seed).random((1500, 4)) < 0.3
    params = {
        "method": method,
        "replacement": replacement,
        "fitIntercept": intercept,
        "pilotSize": 300,
        "sketchSize": 400,
    }
    dense, thin = fit(x, y, **params), fit(sparse.csr_matrix(x), y, **params)
    assert_close(estimate(thin), estimate(dense), 1e-8)
    assert dense.summary.sketchSize == (0 if method == "exact" else 400)
