"""A problem is an objective on what is known of a table. The pilot, tuning, the final fit and a refit each solve one.

`choice.problem_of` makes the right kind: `LeastSquares`, `SketchedLeastSquares`, `GeneralizedProblem`,
`HuberProblem` or, for any other family, `SmoothProblem`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import Centered
from spark_enet.core.data.folds import Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.base import Gram
from spark_enet.core.model.objective import MOST_STEPS, Objective, Strength
from spark_enet.core.model.parameters import Minimum, Parameters
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.estimate import Estimate
from spark_enet.core.problems.null_model import NullModel
from spark_enet.core.problems.statistics import Statistics
from spark_enet.core.solvers.loss_sums import LossRequest, LossSums
from spark_enet.errors import NotConverged

M = TypeVar("M", bound=Minimum)
P = TypeVar("P", bound="Problem[Any]")

ENDLESS = 100.0  # a standardized L1 penalty that no gradient reaches


class FullTable(Protocol):
    """The rows themselves. Each method is one more scan, which must find the rows that gave the `expected` sums."""

    @property
    def hessians_a_scan(self) -> int:
        """How many fit in a task's memory."""

    def covariance_times(self, vectors: Array, expected: Statistics) -> Moments:
        """The table's covariance times these (p + 1) by k vectors."""

    def loss_sums(self, requests: Sequence[LossRequest], expected: Statistics) -> list[LossSums]:
        """The sums for each request, which names one subset."""


@dataclass(frozen=True)
class Passes:
    """How a sampled fit is refined by further scans.

    count          first, by up to so many, for as long as they gain: the user's refinePasses
    until_tol      then until it is the full fit: method="auto"
    until_checked  or until it is known to be as close to that as it says: refinePasses is unset
    """

    count: int = 0
    until_tol: bool = False
    until_checked: bool = False

    @property
    def are_limited(self) -> bool:
        return not (self.until_tol or self.until_checked)


@dataclass(frozen=True)
class Validation:
    """One fit's means over held-out rows, in the label's units.

    `bounded_loss` leaves out what an outlier's size adds to a robust `loss`. For least squares all three are equal.
    """

    loss: float
    bounded_loss: float
    mean_square: float
    converged: bool


@dataclass(frozen=True)
class PilotEstimate:
    """Coefficients in the data's units for some penalties, from the weakest up. The other fields are of the weakest.

    `strength` is that penalty as least squares would have it, against a curvature of 1. `products` is the pilot's mean
    of (x - origin) times the working residual, which `AtPilot` defines. For any loss but least squares, the scoring
    scan is to answer the `request`; unless the loss `has_kinks` there, and so has no quadratic expansion. Of today's
    losses only Huber's can have any, when its scale has fallen to zero.

    With a `least_curvature`, a row counts in the scores by its curvature plus that. Without `products`, the pilot is
    not checked by them.
    """

    coefficients: Sequence[Array]
    steps: int
    strength: Strength
    products: Array | None
    request: LossRequest | None = None
    has_kinks: bool = False
    least_curvature: float | None = None

    def weighted(self, rows: Block) -> Block:
        """With each weight times what the row counts for."""
        request = self.request
        assert request is not None and self.least_curvature is not None
        predictors = request.predictors(rows, Centered.of(rows, np.append(request.origin, 0.0)))
        curvature = request.row_terms(rows.y, predictors).curvature
        return replace(rows, w=rows.weights * (curvature + self.least_curvature))


@dataclass(frozen=True)
class AtPilot:
    """The table at the pilot's estimate, as the scoring scan measured it.

    `residuals` has each drawn row's working residual: minus its gradient, over the usual curvature. For least squares
    that is y - eta. `unit` is a usual size for one, and `products` is the table's mean of it times the standardized x.

    `off_center` is for the unknowns beside the coefficients: the sum of their squared gradients, each over the
    variance of one row's.
    """

    residuals: Array
    unit: float
    products: Array
    off_center: float = 0.0


class Problem(ABC, Generic[M]):
    """Without a `full_table`, all that the problem needs must be in its statistics."""

    # How many penalties a pilot is fitted under, and how many without each fold. Each costs O(p) a row in the scan.
    # With none of their own, the folds share the whole pilot's fit.
    pilot_fits: ClassVar[int] = 1
    pilot_fits_a_fold: ClassVar[int] = 1

    def __init__(self, statistics: Statistics, objective: Objective, full_table: FullTable | None = None) -> None:
        self.statistics, self.objective, self._full_table = statistics, objective, full_table

    @property
    def full_table(self) -> FullTable:
        assert self._full_table is not None
        return self._full_table

    @cached_property
    def table_scaling(self) -> Scaling:
        """By the table's own means and standard deviations."""
        return Scaling.of(self.statistics.table, self.objective)

    @cached_property
    def scaling(self) -> Scaling:
        """The coordinates in which this problem is solved."""
        return Scaling.of(self.for_scaling(self.statistics.table), self.objective)

    def for_scaling(self, moments: Moments) -> Moments:
        """The moments to standardize by, given those of some of the table's rows."""
        return moments

    @property
    @abstractmethod
    def gram(self) -> Gram:
        """The table's least-squares loss or its best estimate, under `table_scaling`."""

    # A path of fits

    def path(self, strengths: Sequence[Strength], start: Parameters | None = None) -> list[M]:
        """A minimum for each strength. They are found from the strongest down, each started from its neighbour's."""
        found = {}
        for strength in sorted(set(strengths), key=lambda each: (-each.elastic_net_param, -each.reg_param)):
            found[strength] = self.solve(strength, start)
            start = found[strength].warm_start
        return [found[strength] for strength in strengths]

    @abstractmethod
    def solve(self, strength: Strength, start: Parameters | None) -> M: ...

    @abstractmethod
    def in_data_units(self, minimum: M) -> Parameters: ...

    def has_ended(self, minimum: M) -> bool:
        """Whether it has converged, or the user's own maxIter has stopped it. Nothing else may stop a fit."""
        limit = self.objective.max_iter
        return minimum.converged or (limit < MOST_STEPS and minimum.steps >= limit)

    def require_converged(self, minimum: M) -> None:
        if self.has_ended(minimum):
            return
        objective = self.objective
        cause = "rounding errors keep its steps from lowering the objective"
        if minimum.steps >= objective.max_iter:
            cause = f"the objective is still falling after {objective.max_iter:,} steps"
        raise NotConverged(
            f"Our solver cannot minimise the {objective.family.loss_name}: {cause}. That comes of nearly collinear "
            "features, or of a few values, weights or offsets that dwarf all the others. Drop or transform those, "
            "or raise regParam."
        )

    @abstractmethod
    def estimates(self, strengths: Sequence[Strength], passes: Passes) -> list[Estimate]:
        """The final fits, refined, and with what is known of their errors."""

    def estimates_together(
        self: P, parts: Sequence[P], strengths: Sequence[Strength], passes: Passes
    ) -> list[list[Estimate]]:
        """The `estimates` of each of those `restricted` problems. Where they need scans, they share them."""
        return [part.estimates(strengths, passes) for part in parts]

    @abstractmethod
    def is_within_tol(self, strengths: Sequence[Strength]) -> bool:
        """Whether these fits' estimated excess is at most `tol` of their objective, with no further scan."""

    def loses_digits(self, weakest: Strength) -> bool:
        """Whether the fit under that penalty needs a QR factorization in place of a Gram matrix."""
        return False

    def missed_columns(self) -> Array:
        """The columns of (x, y) that matter to the fit, and whose variance a sketch has mostly missed."""
        return np.zeros(0, dtype=int)

    # Cross-validation

    def restricted(self: P, subset: Subset) -> P:
        """The same problem on a subset of the table's rows."""
        part = self.statistics.of(subset)
        objective = self.objective.for_share(part.table.weight / self.statistics.table.weight)
        return type(self)(part, objective, self._full_table)

    def validate(self, folds: Sequence[int], strengths: Sequence[Strength]) -> list[list[Validation]]:
        """For each fold: fit a path to the other folds, and judge it on this one."""
        validations = []
        for fold in folds:
            training = self.restricted(Subset(fold))
            held_out = self.restricted(Subset(fold, held_out=True))
            validations.append(held_out.judge(training, training.path(strengths)))
        return validations

    def can_fit_without(self, fold: int) -> bool:
        """Whether the other folds' rows have a finite fit."""
        return True

    @abstractmethod
    def judge(self, training: Problem[M], minima: Sequence[M]) -> list[Validation]:
        """The losses on this problem's rows of another one's fits."""

    @abstractmethod
    def null_model(self) -> NullModel:
        """Where an automatic path of penalties begins."""

    def _endless_strength(self) -> Strength:
        """Under it, only the features are left that have no penalty or may not be zero."""
        l1 = self.table_scaling.penalty(Strength(1.0, 1.0)).l1
        return Strength(ENDLESS / l1[l1 > 0].min(initial=1.0), 1.0)

    # The pilot

    def as_pilot(self) -> Problem[Any]:
        """The problem to solve when this one's rows are a pilot."""
        return self

    def is_far_from_pilot(self, weakest: Strength) -> bool:
        """Whether other rows matter at the fit than did at the pilot's estimate, so that a new sketch would pay."""
        return False

    @abstractmethod
    def pilot_estimate(self, strengths: Sequence[Strength]) -> PilotEstimate:
        """The strengths are in order, from the weakest."""

    @abstractmethod
    def at_pilot(self) -> AtPilot:
        """For sampled statistics that were drawn by the scores of a fitted pilot."""
