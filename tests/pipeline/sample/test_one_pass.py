"""A pilot from a few partitions: one pass where they are typical, and the same accuracy where they are not."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from scipy import sparse

from spark_enet import ArraySource, InputError, LinearRegression, SubsampledElasticNet, SubsampledElasticNetCV
from spark_enet.core.threads import small_solves
from spark_enet.sources.arrays import BoundArrays
from spark_enet.sources.base import Parts
from tests.support import assert_close, beta, estimate, fit, objective, reference, regression

ROWS, PARTS = 96_000, {"partitions": [2000] * 48}
SMALL = {"pilotSize": 1500, "sketchSize": 1500, "regParam": 0.01, "elasticNetParam": 0.5}


def shuffled():
    return regression(ROWS, 12)


def by_label():
    x, y = regression(ROWS, 12, noise=4.0)
    return x[np.argsort(y)], np.sort(y)


def by_date():
    """The first feature is the date, and the second one's effect drifts with it."""
    x, y = regression(ROWS, 12)
    date = np.linspace(0, 1, ROWS)
    return np.column_stack([19_000 + 365 * date, x]), y + 2 * date + date * x[:, 0]


def filled_at_the_end():
    x, y = regression(ROWS, 12)
    late = np.random.default_rng(1).standard_normal(ROWS) * (np.arange(ROWS) >= 0.98 * ROWS)
    return np.column_stack([x, late]), y + 3 * late


def one_level_a_run():
    x, y = regression(ROWS, 6)
    month = np.arange(ROWS) * 12 // ROWS
    return np.column_stack([x, np.eye(12)[month][:, 1:]]), y + np.sin(month)


@pytest.fixture(params=["sizes known", "sizes unknown"])
def sizes(request, monkeypatch):
    """As of row groups, and as of a DataFrame's partitions."""
    if request.param == "sizes unknown":
        monkeypatch.setattr(BoundArrays, "parts", lambda self: Parts(n := len(self.bounds) - 1, partitions=n))


def excesses(x, y, models):
    best = objective(x, y, reference(x, y, 0.01, 0.5), 0.01, 0.5)
    return np.array([objective(x, y, estimate(model), 0.01, 0.5) / best - 1 for model in models])


def test_typical_partitions_cost_one_pass_and_two_of_them(sizes):
    summaries = [fit(*shuffled(), source=PARTS, seed=seed, **SMALL).summary for seed in range(30)]
    assert {(each.numScans, each.pilotSize, each.sketchSize) for each in summaries} == {(1, 1500, 1500)}
    assert summaries[0].numPasses == pytest.approx(1 + 2 / 48) and "1.04 passes" in str(summaries[0])


@pytest.mark.parametrize("table", [shuffled, by_label, by_date, filled_at_the_end, one_level_a_run])
def test_accuracy_and_error_bars_are_those_of_a_simple_random_pilot(table, sizes):
    x, y = table()
    models, peers = (
        [fit(x, y, source=PARTS, seed=seed, pilotFrom=pilot, **SMALL) for seed in range(24)]
        for pilot in ("partitions", "rows")
    )
    # Each excess is a product of two chi-squared errors; the ratio of means over 24 seeds has an error of about 20%.
    assert excesses(x, y, models).mean() < 1.8 * excesses(x, y, peers).mean()
    full = reference(x, y, 0.01, 0.5)[:-1]
    covered = [(abs(beta(m) - full) <= 1.96 * np.array(m.summary.samplingStandardErrors))[full != 0] for m in models]
    assert np.mean(covered) > 0.95 - 3 * np.std(np.mean(covered, axis=1), ddof=1) / np.sqrt(len(models))
    scans = [model.summary.numScans for model in models]
    assert np.median(scans) == (1 if table is shuffled else 2) and max(scans) <= 3
    assert all(
        ("not typical" in "".join(model.summary.notes)) == (n > 1) for model, n in zip(models, scans, strict=True)
    )


@pytest.mark.parametrize("loss", ["squaredError", "huber"])
def test_a_fit_that_is_within_tol_is_not_scanned_again(loss):
    x, y = by_date()
    params = {"source": PARTS, "loss": loss, "pilotSize": 1500, "sketchSize": 20_000, "refinePasses": 0}
    exact, loose, tight = (fit(x, y, **params, **more) for more in ({"method": "exact"}, {"tol": 1e-3}, {"tol": 1e-9}))
    assert (loose.summary.numScans, tight.summary.numScans) == (1, 2)
    assert (abs(beta(loose) - beta(exact)) < 4 * np.array(loose.summary.samplingStandardErrors)).all()


@pytest.mark.parametrize("handle_invalid", ["error", "impute"])
def test_the_scan_for_levels_or_means_draws_the_pilot(handle_invalid):
    """Each month is a level, and lies in a few partitions alone."""
    x, y = by_date()
    month = np.arange(ROWS) * 12 // ROWS
    x, y = np.column_stack([x, month]), y + np.sin(month)
    if handle_invalid == "impute":
        x[::50, 3] = np.nan
    params = {"source": PARTS, "categoricalCols": ["x13"], "handleInvalid": handle_invalid, **SMALL}
    params["referenceLevels"] = {"x13": "0"}
    exact, models = fit(x, y, method="exact", **params), [fit(x, y, seed=seed, **params) for seed in range(20)]
    assert {(model.summary.numPasses, model.summary.pilotSize) for model in models} == {(2, 1500)}
    errors = [
        (beta(m) - beta(exact))[beta(m) != 0] / np.array(m.summary.samplingStandardErrors)[beta(m) != 0] for m in models
    ]
    covered = [np.mean(np.abs(each) <= 1.96) for each in errors]
    assert np.mean(covered) > 0.95 - 3 * np.std(covered, ddof=1) / np.sqrt(len(models))


def test_tuning_on_a_sorted_table(sizes):
    x, y = by_label()
    tuned, exact = (
        fit(x, y, kind=SubsampledElasticNetCV, source=PARTS, pathLength=8, **more)
        for more in ({"pilotSize": 1500, "sketchSize": 1500}, {"method": "exact"})
    )
    assert tuned.summary.numScans == 2
    assert objective(x, y, estimate(tuned), 0, 0) < 1.001 * objective(x, y, estimate(exact), 0, 0)


@pytest.mark.parametrize(
    "partitions",
    [[20] * 47 + [ROWS - 940], [0] * 40 + [12_000] * 8, [100, 3900] * 24],
    ids=["one has 99%", "most are empty", "uneven"],
)
def test_uneven_partitions_keep_the_accuracy_and_spare_the_driver(partitions, sizes, monkeypatch):
    x, y = shuffled()
    arrived, scan = [], BoundArrays.scan

    def recorded(self, job, stage, sample=None):
        scanned = scan(self, job, stage, sample)
        arrived.extend([] if stage == "pilot" else [len(scanned.result.candidates.marks)])
        return scanned

    monkeypatch.setattr(BoundArrays, "scan", recorded)
    models = [fit(x, y, source={"partitions": partitions}, seed=seed, **SMALL) for seed in range(12)]
    assert excesses(x, y, models).mean() < 2 * (12 / 1500) ** 2 and max(arrived) < 8 * 1500
    assert {model.summary.sketchSize for model in models} == {1500}


def test_rows_that_are_invalid_in_most_partitions(sizes):
    x, y = shuffled()
    holed = np.where(np.arange(ROWS) < ROWS - 6000, np.nan, y)
    models = [fit(x, holed, source=PARTS, seed=seed, handleInvalid="skip", **SMALL) for seed in range(6)]
    assert excesses(x[-6000:], y[-6000:], models).max() < 10 * (12 / 1500) ** 2
    assert {model.summary.numSkipped for model in models} == {ROWS - 6000}


def test_a_table_no_larger_than_the_sketch_is_fitted_whole(sizes):
    x, y = regression(960, 4)
    model = fit(x, y, source={"partitions": [20] * 48}, **SMALL)
    assert model.summary.exact and model.summary.numScans == 1
    assert_close(estimate(model), reference(x, y, 0.01, 0.5), 1e-8)


def test_as_published_draws_from_every_row():
    model = SubsampledElasticNet.as_published(**SMALL).fit(ArraySource(*shuffled(), **PARTS))
    assert model.getPilotFrom() == "rows" and model.summary.numPasses == model.summary.numScans == 3


@pytest.mark.parametrize("penalty", [{}, {"regParam": 0.003, "elasticNetParam": 1.0}], ids=["none", "lasso"])
def test_auto_gives_the_full_fit_of_a_long_and_wide_table(penalty):
    """Sampling this table moves coefficients by more than their standard errors."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200_000, 280))
    y = x @ np.full(280, 0.004) + rng.standard_normal(200_000)
    model = fit(x, y, kind=LinearRegression, **penalty)
    expected = reference(x, y, 0.003, 1.0) if penalty else np.linalg.lstsq(np.c_[x, np.ones(len(y))], y, None)[0]
    assert np.abs(estimate(model) - expected).max() < 1e-6 / np.sqrt(200_000)
    assert ((estimate(model) == 0) == (expected == 0)).all() and model.summary.numScans == 1


@pytest.mark.parametrize(("rows", "width", "noted"), [(30_000, 5, True), (30_000, 150, False), (8000, 150, True)])
def test_a_note_says_where_the_exact_fit_is_as_cheap(rows, width, noted):
    notes = fit(*regression(rows, width), pilotSize=1000, sketchSize=1000, refinePasses=0).summary.notes
    assert any("about as cheap" in note for note in notes) == noted


def test_a_number_of_partitions_makes_even_ones():
    x, y = regression(1003, 2)
    sizes = np.diff(ArraySource(x, y, partitions=8).bounds)
    assert len(sizes) == 8 and sizes.sum() == 1003 and np.ptp(sizes) == 1
    for wrong in (0, -2, 2.5, "8", True, [1000], [[1003]], [1004, -1], [1002.5, 0.5]):
        with pytest.raises(InputError, match="partitions must be"):
            ArraySource(x, y, partitions=wrong)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_sparse_gram_matrix_gives_the_dense_ones_fit(weighted):
    rng = np.random.default_rng(0)
    levels, mostly_one = np.eye(300)[rng.integers(300, size=8000)], rng.random(8000) < 0.9
    x = np.column_stack([1e9 + rng.standard_normal(8000), mostly_one, levels])
    y, w = (x - x.mean(axis=0)) @ rng.standard_normal(302), rng.lognormal(size=8000) if weighted else None
    model = fit(sparse.csr_matrix(x), y, w, method="exact", regParam=0.01, elasticNetParam=0.5)
    assert_close(beta(model), reference(x, y, 0.01, 0.5, w)[:-1], 1e-6)


def test_small_solves_have_one_blas_thread_and_give_the_others_back():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    with ThreadPoolExecutor(1) as setting_up:  # a thread that has set a limit is the only one that may, until it ends
        limit = setting_up.submit(threadpoolctl.threadpool_limits, 2).result()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        fits = {one: small_solves(300), other: small_solves(300)}
        for thread, solving in fits.items():
            thread.submit(solving.__enter__).result()
            assert threads() == {1}
        for thread, solving in fits.items():
            thread.submit(solving.__exit__, None, None, None).result()
    assert threads() == {2}
    with small_solves(5000):
        assert threads() == {2}
    with limit:  # leaving it restores the process's own
        pass
