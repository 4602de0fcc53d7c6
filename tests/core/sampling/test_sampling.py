from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from spark_enet.core.data.blocks import Block
from spark_enet.core.sampling.candidates import Candidates, Emitter
from spark_enet.core.sampling.rates import EmissionRates
from spark_enet.core.sampling.thinning import revised_rates, thin
from spark_enet.core.streams import stream

ROWS = 400
SCORES = np.vstack([np.random.default_rng(0).lognormal(0, 1, ROWS), np.zeros(ROWS), np.ones(ROWS)])
TABLE = Block(np.arange(ROWS, dtype=float)[:, None], np.zeros(ROWS))
PI = 0.9 * SCORES[0] / SCORES[0].sum() + 0.1 / ROWS


def scan(rates, seed):
    parts = []
    for partition, rows in enumerate(np.split(np.arange(ROWS), [0, 3, 3, 350])):
        emitter = Emitter(rates, stream(seed, "test", partition))
        emitter.add(TABLE.take(rows), SCORES[:, rows])
        parts.append(emitter.flush())
    return Candidates.merge(parts)


def draw(rates, seed):
    candidates = scan(rates, seed)
    draws = thin(candidates, rates, stream(seed, "thin"))
    if draws is None:
        rates = revised_rates(candidates, rates)
        draws = thin(scan(rates, seed + 10**6), rates, stream(seed, "thin again"))
    return draws


def design_for(replacement, error=1.0, **changes):
    rates = EmissionRates.estimate(40, replacement, np.array([0.9, 0, 0.1]), SCORES, ROWS)
    return replace(rates, per_score=rates.per_score * error, **changes)


SETTINGS = [{}, {"error": 0.05}, {"error": 50, "cap_per_row": 0.0}]
IDS = ["estimated well", "too few candidates", "capped"]


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("settings", SETTINGS, ids=IDS)
def test_draws_with_replacement_follow_pi(settings):
    rates, counts = design_for(True, **settings), np.zeros(ROWS)
    for seed in range(500):
        draws = draw(rates, seed)
        rows = draws.rows.x[:, 0].astype(int)
        assert len(rows) == 40
        np.testing.assert_allclose(draws.rows.w, 1 / (40 * PI[rows]))
        counts += np.bincount(rows, minlength=ROWS)
    assert stats.chisquare(counts, counts.sum() * PI).pvalue > 1e-3


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("settings", SETTINGS, ids=IDS)
def test_priority_weights_are_unbiased(settings):
    rates, weights = design_for(False, **settings), np.zeros((1000, ROWS))
    for seed in range(len(weights)):
        draws = draw(rates, seed)
        rows = draws.rows.x[:, 0].astype(int)
        assert len(set(rows)) == 40
        weights[seed, rows] = draws.rows.w
    by_score = weights[:, np.argsort(PI)].reshape(1000, 20, 20).mean(axis=2)  # uncorrelated, each with mean 1
    z = (by_score.mean(axis=0) - 1) / stats.sem(by_score)
    assert stats.chi2.sf(z @ z, 20) > 1e-3


def test_a_task_emits_no_more_than_its_cap():
    assert len(scan(design_for(False, 1e9, cap_per_row=0.1), 0).marks) == 3 + (32 + 34) + (32 + 5)
