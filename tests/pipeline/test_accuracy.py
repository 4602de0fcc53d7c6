"""The claims of docs/accuracy.md, with fewer repeats. jobs/accuracy.py runs them at full size."""

import numpy as np
import pytest

from jobs.paper import data
from jobs.paper.claims import closeness, tuning
from jobs.paper.methods import fit_method
from jobs.paper.real_data import PENALTY, blog
from jobs.paper.repeats import Outcome
from tests.support import beta, fit, regression

each_case = pytest.mark.parametrize("case", "1234")


def repeat(count, *arguments):
    return Outcome([closeness(seed, *arguments) for seed in range(count)])


@each_case
def test_the_correction_beats_uniform_twentyfold_with_honest_error_bars(case):
    uniform, default = (repeat(30, case, 50_000, variant, 1000, 5000) for variant in ("uniform", "default"))
    assert uniform.mean("MSE") >= 20 * default.mean("MSE")
    assert 0.92 <= default.mean("coverage") <= 0.98
    assert default.mean("estimated excess") == pytest.approx(default.mean("excess"), rel=0.3)
    assert default.values("scans").tolist() == [2] * 30


@each_case
def test_published_intervals_cover(case):
    assert 0.92 <= repeat(30, case, 50_000, "published", 1000, 5000).mean("coverage") <= 0.98


@each_case
def test_default_sizes_and_refinement_reach_the_optimum(case):
    assert repeat(2, case, 200_000, "default", None, None).values("excess").max() < 1e-4
    assert repeat(2, case, 200_000, "refined", None, None).values("excess").max() < 1e-9


@pytest.mark.parametrize("name", ["1", "2", "3", "4", "flights"])
def test_tuning_matches_exact_cross_validation(name):
    assert abs(tuning(0, name, 60_000)["extra error"]) < 0.005


def test_without_room_for_a_sketch_the_fit_is_exact():
    summary = fit(*regression(2000, 200), sampleMemoryMB=1).summary
    assert summary.exact and summary.numScans == 1 and "sampleMemoryMB=1" in summary.notes[0]


class TestBlogFeedback:
    @pytest.fixture(autouse=True)
    def _needs_the_file(self, data_file):
        data_file("BlogFeedback.zip")

    def test_as_published(self):
        table = data.blog_feedback()
        full = beta(fit_method("full", table.source, **PENALTY))
        assert np.linalg.norm(full) == pytest.approx(4.620465, abs=1e-6)
        assert np.mean((table.x @ full - table.y) ** 2) == pytest.approx(909.3353, abs=1e-4)
        assert blog(0, "full")["mean"] == pytest.approx(5.28, abs=0.005)

        def mse(method):
            sizes = {"pilotSize": 1000, "sketchSize": 2000, **PENALTY}
            fits = [beta(fit_method(method, table.source, seed=seed, **sizes)) for seed in range(20)]
            return np.mean((fits - full) ** 2)

        assert mse("uniform") >= 5 * mse("POSP")

    def test_the_correction_gains_a_hundredfold(self):
        uniform, default = (repeat(8, "blog", 0, variant, 5000, 10_000) for variant in ("uniform", "default"))
        assert uniform.mean("MSE") >= 100 * default.mean("MSE")

    def test_the_guard_holds_with_a_small_pilot(self):
        plain, default = (repeat(12, "blog", 0, variant, 1000, 2000) for variant in ("uncorrected", "unchecked"))
        assert default.mean("MSE") <= plain.mean("MSE") and default.values("excess").max() < 0.1

    @pytest.mark.parametrize("seed", [13, 54, 184])
    def test_a_column_whose_extremes_were_not_drawn_does_not_overshoot(self, seed):
        assert closeness(seed, "blog", 0, "unchecked", 1000, 2000)["excess"] < 0.04

    def test_the_guard_holds_with_no_penalty(self):
        table = data.blog_feedback()

        def loss(**params):
            model = fit(table.x, table.y, pilotSize=1000, sketchSize=2000, refinePasses=0, **params)
            return np.mean((model.toLocal().predict(table.x) - table.y) ** 2)

        assert max(loss(seed=seed) for seed in range(3)) < 1.5 * loss(method="exact")
