"""Each fold's held-out loss along a path of penalties.

The scans keep their totals by fold. A fold's training loss is built from the other folds' totals and drawn rows; its
validation loss is built the same way from its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spark_enet.core.data.folds import Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.forms import gram_of
from spark_enet.core.model.objective import UNPENALISED, Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import residual_vector
from spark_enet.core.problems.correction import Anchors
from spark_enet.core.problems.sample_loss import restarted
from spark_enet.core.problems.surrogate import corrected_loss, sketch_loss
from spark_enet.core.solvers.certificate import Point
from spark_enet.pipeline.iterating import Problem
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.statistics import Statistics

FLAT = 1e-4  # a share of the error that is not worth a longer path
ENDLESS = 100.0  # a standardized L1 penalty that no gradient reaches


class Curve:
    """Each fold's mean squared error, at the strengths tried so far."""

    def __init__(self, scanner: Scanner, statistics: Statistics) -> None:
        self.scanner = scanner
        self.statistics, self.sketch, self.folds = statistics, statistics.sketch_moments, statistics.by_fold.present()
        self.shares = np.array([moments.weight for moments in self.folds.values()]) / statistics.table.weight
        self.errors: dict[Strength, Array] = {}
        self.bounded: dict[Strength, Array] = {}  # the same, less what an outlier's size adds to a robust loss
        self.converged = True
        self.table, self.scaling = statistics.table, statistics.surrogate.scaling

    def path(self, strengths: Sequence[Strength]) -> list[Array]:
        return [found.theta for found in self.statistics.surrogate.fit(strengths)]

    def null(self) -> tuple[Point, float]:
        """The fit in which only what has no penalty, or may not be zero, is left; and the loss's curvature there."""
        loss, [theta] = self.statistics.surrogate.loss, self.path([self._endless()])
        return Point(theta, loss.value(theta), loss.gradient(theta)), 1.0

    def _endless(self) -> Strength:
        l1 = self.statistics.surrogate.scaling.penalty(Strength(1.0, 1.0)).l1
        return Strength(ENDLESS / l1[l1 > 0].min(initial=1.0), 1.0)

    def extend(self, strengths: Sequence[Strength]) -> None:
        if new := [strength for strength in strengths if strength not in self.errors]:
            errors, bounded = np.stack([self._validate(fold, new) for fold in self.folds], axis=-1)
            self.errors.update(zip(new, errors, strict=True))
            self.bounded.update(zip(new, bounded, strict=True))

    def _validate(self, fold: int, strengths: Sequence[Strength]) -> Array:
        statistics, held_out = self.statistics, self.folds[fold]
        surrogate = statistics.surrogate_without(fold)
        solutions, scaling = surrogate.fit(strengths), surrogate.scaling
        self.converged &= all(found.converged for found in solutions)
        scaling = replace(scaling, inverse=np.append(scaling.inverse[:-1], 1.0 / scaling.scale[-1]))  # y may vary here
        loss = (
            gram_of(scaling, held_out) if statistics.exact else sketch_loss(scaling, held_out, self.sketch.each[fold])
        )
        if statistics.corrected:
            held_out = held_out.select(statistics.sampling.probes.without(fold))
            loss = corrected_loss(loss, scaling, held_out, Anchors.from_scan(held_out, scaling), surrogate.mended_below)
        residuals = np.column_stack([residual_vector(found.theta) for found in solutions])
        return np.array([np.maximum(loss.squares(residuals), 0.0) * scaling.scale[-1] ** 2] * 2)

    def mean_square(self, strength: Strength) -> float:
        """The held-out mean squared error, whatever the loss."""
        return float(self.shares @ self.errors[strength])

    def is_flat(self, path: Sequence[Strength], step: float) -> bool:
        """Whether weaker penalties have nothing to add.

        The path's end cannot say by itself: with features on very different scales the curve rests, then falls again.
        So the fit with no penalty is asked too.
        """
        mean = np.array([self.shares @ self.errors[strength] for strength in path])
        best = int(np.argmin(mean))
        enough = max(FLAT * self.shares @ self.bounded[path[best]], 1e-13 * self.table.variance[-1])
        at_end = best + 1 == len(path) or path[best + 1].elastic_net_param != path[best].elastic_net_param
        still_to_gain = (mean[best - 1] - mean[best]) * step**2 / (1 - step**2)  # the excess falls as regParam^2
        return mean[best] - self.shares @ self.errors[UNPENALISED] <= enough and not (at_end and still_to_gain > enough)


class IteratedCurve(Curve):
    """The same for the Huber loss, which is validated at the scale that the other folds gave."""

    def __init__(self, scanner: Scanner, statistics: Statistics) -> None:
        super().__init__(scanner, statistics)
        self.whole = Problem(scanner, statistics)
        self.table, self.scaling = self.whole.typical.for_scaling(statistics.table), self.whole.scaling
        self.fits: dict[int, dict[Strength, Parameters]] = {fold: {} for fold in self.folds}

    def _held_out(self, fold: int) -> Problem:
        return Problem(self.scanner, self.statistics, Subset(fold, held_out=True))

    def mean_square(self, strength: Strength) -> float:
        return float(self.shares @ [self._held_out(fold).mean_square(self.fits[fold][strength]) for fold in self.folds])

    def path(self, strengths: Sequence[Strength]) -> list[Array]:
        return [found.parameters.coefficients for found in self.whole.path(strengths)]

    def null(self) -> tuple[Point, float]:
        [found] = self.whole.path([self._endless()])
        point = Point(found.parameters.coefficients, found.model.value, found.model.gradient.coefficients)
        return point, 1.0 / restarted(found).scale

    def _validate(self, fold: int, strengths: Sequence[Strength]) -> Array:
        training = Problem(self.scanner, self.statistics, Subset(fold))
        found = training.path(strengths)
        self.converged &= all(each.converged for each in found)
        fits = [training.scaling.in_data_units(each.parameters) for each in found]
        self.fits[fold].update(zip(strengths, fits, strict=True))
        return self._held_out(fold).losses(fits)
