"""A family gives each row's loss, from its label y and its linear predictor eta = x'beta + intercept + offset."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Final, Literal

import numpy as np

from spark_enet.core.data.label_sample import LabelSample
from spark_enet.core.data.matrices import Array
from spark_enet.core.families.links import Identity, Link
from spark_enet.core.model.parameters import Parameters
from spark_enet.errors import SparkEnetError

TINY = 1e-300
LEAST_CURVATURE = 1e-100  # of a row: far below any that counts, and far above where its products underflow
FISHER: Final = "fisher"  # in place of a damping: the rows' weights in iteratively reweighted least squares (IRLS)
Damping = float | Literal["fisher"]
DEFAULT_EPSILON = 1.35  # of the param, which is saved whether or not the family has a use for it
DEFAULT_POWER = 1.5  # likewise
DEFAULT_PARAMS = {
    "loss": "squaredError",
    "epsilon": DEFAULT_EPSILON,
    "family": "gaussian",
    "variancePower": DEFAULT_POWER,
}


@dataclass(frozen=True, kw_only=True)
class RowTerms:
    """What each of n rows adds to a fit's sums, before its weight. Derivatives are by eta.

    The loss is `value` + `constant`. The constant does not depend on the model, and is summed apart so that it swamps
    no digits. `pearson` is the squared Pearson residual, and `squared_error` is (y - mu)^2.

    Only a family that fits a scale gives `scale_gradient`, the derivative by it; and `coupling`, the derivative by
    both the scale and eta.
    """

    value: Array
    gradient: Array
    curvature: Array
    irls_weight: Array
    pearson: Array
    squared_error: Array
    least_curvature: float = LEAST_CURVATURE
    safe_curvature: Array | None = None
    constant: Array | None = None
    scale_gradient: Array | None = None
    coupling: Array | None = None

    def damped_curvature(self, damping: Damping) -> Array:
        """A damping of 0 gives Newton's method. At 1 a row has its `safe_curvature`, or else its weight in IRLS."""
        if damping == FISHER:
            return np.maximum(self.irls_weight, self.least_curvature)
        safe = self.irls_weight if self.safe_curvature is None else self.safe_curvature
        return np.maximum(self.curvature + damping * (safe - self.curvature), self.least_curvature)


@dataclass(frozen=True)
class Family(ABC):
    """A new family is one subclass, with a `link`, a `loss_name`, and the loss with its two derivatives.

    Those take n labels and n linear predictors, and give n values.
    """

    link: ClassVar[Link] = Identity()
    is_quadratic: ClassVar[bool] = False  # in eta, so that the moments of the rows settle the fit
    has_scale: ClassVar[bool] = False  # then `Parameters.scale` is fitted along with the coefficients
    spark_standardizes_label: ClassVar[bool] = False  # which shows in Spark's ridge, and in the objective it reports
    spark_fits_l1: ClassVar[bool] = False  # whether Spark's own solver could take over a fit with an L1 penalty
    largest_label: ClassVar[float] = np.inf  # a label beyond this size counts as this large
    needs_label_sample: ClassVar[bool] = False  # see `for_labels`

    @property
    @abstractmethod
    def loss_name(self) -> str:
        """For messages."""

    @property
    def valid_labels(self) -> str:
        """In words. `is_valid` decides."""
        return "any number"

    @property
    def dispersion(self) -> float | None:
        """None if the Pearson residuals must estimate it."""
        return None

    @property
    def is_convex(self) -> bool:
        """In eta. If it is not, `curvature` must give Fisher's in place of the true one."""
        return True

    @abstractmethod
    def loss(self, y: Array, eta: Array) -> Array:
        """For a generalized linear model, half the unit deviance."""

    @abstractmethod
    def gradient(self, y: Array, eta: Array) -> Array:
        """d loss / d eta."""

    @abstractmethod
    def curvature(self, y: Array, eta: Array) -> Array:
        """d^2 loss / d eta^2."""

    def irls_weight(self, y: Array, eta: Array) -> Array:
        """A row's weight in iteratively reweighted least squares. This is Fisher's: the curvature at y = mu."""
        return self.curvature(self.link.inverse(eta), eta)

    def is_valid(self, y: Array) -> Array:
        return np.ones(len(y), dtype=bool)

    def null_predictor(self, label_mean: float, rows: int) -> float:
        """The eta of the null model, which has an intercept and nothing else. It must be finite."""
        return float(self.link(np.array(label_mean)))

    def loss_unit(self, null_predictor: float, predictor_unit: float) -> float:
        """The solvers divide the loss by this, which gives it a curvature of about 1."""
        eta = np.array([null_predictor])
        return predictor_unit**2 * float(self.irls_weight(self.link.inverse(eta), eta)[0])

    def flatness(self, standardized: Parameters) -> float:
        """One over a usual row's curvature, in the units of `loss_unit`. Only a fitted scale moves it far from 1."""
        return 1.0

    def params(self) -> dict[str, Any]:
        """Those that name this family, as `problems.choice.family_of` takes them and a sketch saves them."""
        raise SparkEnetError(f"A fit under the {self.loss_name} cannot be saved: no param names its family.")

    def for_labels(self, sample: LabelSample) -> Family:
        """The same family, made ready for labels like these."""
        return self

    def row_terms(self, y: Array, eta: Array, *, origin: float, scale: float) -> RowTerms:
        """At the linear predictors origin + eta. They come in two parts, since their sum may lose digits."""
        eta = origin + eta
        gradient = self.gradient(y, eta)
        irls_weight = self.irls_weight(y, eta)
        return RowTerms(
            value=self.loss(y, eta),
            gradient=gradient,
            curvature=self.curvature(y, eta),
            irls_weight=irls_weight,
            pearson=gradient**2 / np.maximum(irls_weight, TINY),
            squared_error=(y - self.link.inverse(eta)) ** 2,
        )

    def row_gradients(self, y: Array, eta: Array, *, origin: float, scale: float) -> Array:
        """Of the `row_terms`, the gradient alone."""
        return self.gradient(y, origin + eta)


class Gaussian(Family):
    """Least squares: the loss is (y - eta)^2 / 2."""

    loss_name = "mean squared error"
    is_quadratic = True
    spark_standardizes_label = True
    spark_fits_l1 = True

    def params(self) -> dict[str, Any]:
        return dict(DEFAULT_PARAMS)

    def loss(self, y: Array, eta: Array) -> Array:
        return (y - eta) ** 2 / 2

    def gradient(self, y: Array, eta: Array) -> Array:
        return eta - y

    def curvature(self, y: Array, eta: Array) -> Array:
        return np.ones_like(eta)
