"""Further scans of a table that has been scanned once, which must find the same rows."""

from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.folds import Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.forms import sums_sparsely
from spark_enet.core.solvers.loss_sums import LossSums, Measure
from spark_enet.errors import InputError
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.covariances import Covariances
from spark_enet.pipeline.scans.losses import Probe, Remeasure


@dataclass(frozen=True)
class Rescans:
    """The `Scans` that a problem may call for."""

    scanner: Scanner

    def products(self, probes: Array, expected: Moments) -> Moments:
        moments = self.scanner.checked(self.scanner.scan(Probe(probes), "refine"))
        _require_same(expected, moments, "refinePasses", "set refinePasses=0")
        return moments

    def loss_sums(self, measure: Measure, subset: Subset, expected: Moments) -> LossSums:
        scanner, task_bytes = self.scanner, 0
        if measure.damping is not None:  # then each task sends a Hessian
            sparse = sums_sparsely(scanner.width, scanner.source.density)
            task_bytes = Covariances(scanner.width, sparse=sparse).task_bytes
        sums, moments = scanner.scan(Remeasure(measure, task_bytes, subset), "refine") or (None, None)
        _require_same(expected, moments, "the Huber loss", "use method='posp' with refinePasses=0")
        assert sums is not None
        return sums


def _require_same(before: Moments, now: Moments | None, who: str, way_out: str) -> None:
    """The count, the weight and every mean must be as before, up to rounding."""
    slack = 1e-9 * np.sqrt(before.variance) + 1e-13 * np.abs(before.mean)
    if (
        now is None
        or before.rows != now.rows
        or not (np.abs(before.mean - now.mean) <= slack).all()
        or not np.isclose(before.weight, now.weight, rtol=1e-10, atol=0)
    ):
        raise InputError(
            f"The input changed between scans ({before.rows:,} rows, then {now.rows if now else 0:,}, or other "
            f"values), and {who} needs the same rows each time. Write it to a table or checkpoint it, or {way_out}."
        )
