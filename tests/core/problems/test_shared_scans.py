"""A scan serves many models at once."""

import pytest

from spark_enet import ArraySource, SubsampledElasticNet, SubsampledElasticNetCV
from spark_enet.pipeline import scanner
from tests.support import assert_close, estimate, fit, with_outliers

X, Y = with_outliers("gross outliers", 6000)
PENALTIES = [0.3, 0.1, 0.03, 0.01, 0.003, 0.001]
HUBER = {"loss": "huber", "elasticNetParam": 0.5}


def tuned(**params):
    return fit(X, Y, kind=SubsampledElasticNetCV, regParams=PENALTIES, **HUBER, **params).summary


def test_exact_huber_tuning_takes_about_the_scans_of_its_slowest_fit():
    slowest = max(fit(X, Y, regParam=each, method="exact", **HUBER).summary.numScans for each in PENALTIES)
    by_scans, in_hand = tuned(method="exact"), tuned(sketchSize=10_000)
    assert by_scans.numScans <= slowest + 3  # one judges the folds' fits, and a fold may take a step or two more
    assert_close(by_scans.tuning.fold_errors, in_hand.tuning.fold_errors, 1e-6)
    assert_close(by_scans.tuning.coefficients, in_hand.tuning.coefficients, 1e-5)


def test_hessians_that_a_task_cannot_hold_at_once_take_turns(monkeypatch):
    together, sizes, scan = tuned(method="exact"), [], scanner.Scanner.scan

    def recorded(self, job, *arguments):
        sizes.append(job.task_bytes)
        return scan(self, job, *arguments)

    monkeypatch.setattr(scanner.Scanner, "scan", recorded)
    monkeypatch.setattr(scanner, "HESSIANS_BYTES", 4000)
    in_turns = tuned(method="exact")
    assert max(sizes) == 10 * 8 * 7**2
    assert in_turns.tuning.fold_errors == together.tuning.fold_errors


@pytest.mark.parametrize("params", [{"method": "exact"}, {"refinePasses": 2, "pilotSize": 500, "sketchSize": 1000}])
def test_param_maps_share_their_further_scans(params):
    estimator = SubsampledElasticNet(**HUBER, **params)
    models = estimator.fit(ArraySource(X, Y), [{estimator.regParam: each} for each in PENALTIES])
    alone = [fit(X, Y, regParam=each, **HUBER, **params) for each in PENALTIES]
    assert models[0].summary.numScans <= max(model.summary.numScans for model in alone) + 1
    for shared, single in zip(models, alone, strict=True):
        assert_close(estimate(shared), estimate(single), 1e-3)
