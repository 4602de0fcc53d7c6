"""A finished fit under one penalty: its parameters, how close they are to the table's optimum, and their errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.base import Gram
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Minimum, Parameters
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.solvers.loss_sums import ExpansionPoint
from spark_enet.core.threads import small_solves

HOLDING = 1e16  # a ridge that takes a coefficient out of the Hessian


@dataclass(frozen=True)
class Errors:
    """Standard errors in the data's units: one for each coefficient, then the intercept's.

    `sampling` is against the full table's fit. `total` adds the noise in the table itself, and is None under L1,
    or where the table is too wide for it.
    """

    sampling: Array
    total: Array | None


@dataclass(frozen=True)
class Noise:
    """The noise in the table itself, by the usual formula Var = sigma^2 (E[x x'] + diag(ridge))^-1 / d.

    `gram` holds E[x x'] about the features' `center`, and `variance` is sigma^2; all is standardized. The degrees of
    freedom d are the number of rows, whatever their weights, less that of the coefficients and the intercept.
    But if the variance `is_known`, and not estimated from the residuals, d is the number of rows.
    """

    gram: Gram
    ridge: Array
    variance: float
    center: Array
    is_known: bool = False


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """`parameters` and `mean_square`, that of the residuals, are in the data's units. The rest is standardized.

    `history` has the objective at each further scan. `duality_gap` and `gradient_norm` certify the fit, and need
    an exact gradient.
    """

    strength: Strength
    scaling: Scaling
    parameters: Parameters
    minimum: Minimum
    rows: int
    objective: float
    mean_square: float
    mean_square_is_estimated: bool = False
    deviance: float | None = None  # the mean, if the family is not Gaussian and has one
    find_excess: Callable[[], float] = lambda: 0.0  # it takes time, and nobody asks for that of a fold's fit
    history: Sequence[float] = ()
    duality_gap: float | None = None
    gradient_norm: float | None = None
    noise: Noise | None = None
    sampling_variances: Callable[[], Array] | None = None  # from a `Sandwich`; None if every row was fitted
    expansion: ExpansionPoint | None = None  # at which the sketch's loss was last corrected
    separating: Sequence[int] | Array = ()  # the features whose best coefficients are infinite
    warnings: Sequence[Warning] = ()  # these two are what only the family's own problem can tell
    notes: Sequence[str] = ()

    @property
    def theta(self) -> Array:
        return self.minimum.parameters.coefficients

    @property
    def penalty(self) -> Penalty:
        return self.scaling.penalty(self.strength)

    @cached_property
    def excess(self) -> float:
        """An estimate of the `objective` less the table's optimum: a difference, where the manual quotes a share."""
        return self.find_excess()

    @property
    def is_exact(self) -> bool:
        return self.sampling_variances is None

    @property
    def degrees_of_freedom(self) -> int:
        return self.rows - len(self.theta) - self.scaling.objective.fit_intercept

    @cached_property
    def errors(self) -> Errors:
        """The two variances add: total^2 = sampling^2 + noise^2.

        The first is from `Sandwich.variances`, and the second from `noise`.
        """
        with small_solves(len(self.theta)):
            sampling = np.zeros(len(self.theta) + 1) if self.sampling_variances is None else self.sampling_variances()
            noise = self._noise_variances()
        if len(self.separating) and not self.is_exact:
            sampling[self._without_a_limit(noise)] = np.nan
        intercept_unit = self.scaling.predictor_unit if self.scaling.objective.fit_intercept else 0.0
        units = np.append(self.scaling.unit, intercept_unit)
        return Errors(np.sqrt(sampling) * units, None if noise is None else np.sqrt(sampling + noise) * units)

    def _without_a_limit(self, noise: Array | None) -> Array:
        """Under separation, the estimates that depend on where the solver stops.

        They are the separating coefficients, and any that the data leaves open, since those share in their drift.
        """
        is_open = np.zeros(len(self.theta) + 1, dtype=bool) if noise is None else np.isnan(noise)
        return np.union1d(np.flatnonzero(is_open), self.separating)

    def _noise_variances(self) -> Array | None:
        """A coefficient that the data leaves open gets NaN.

        So does one at a bound, and the others' variances are given that it is there.
        """
        if self.noise is None or self.penalty.has_l1:
            return None
        held = self.penalty.at_bound(self.theta)
        variances = self.noise.gram.inverse_diagonal(self.noise.ridge + HOLDING * held, self.noise.center)
        if variances is None:
            return None
        variances[-1] += 1.0  # the variance of the mean
        variances[:-1][~self.scaling.used | held] = np.nan
        freedom = self.rows if self.noise.is_known else self.degrees_of_freedom
        return variances * (self.noise.variance / freedom if freedom > 0 else np.nan)
