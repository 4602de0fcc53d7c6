"""The families of generalized linear models. A row's loss is half its unit deviance."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.families.family import DEFAULT_PARAMS, TINY, Family, RowTerms
from spark_enet.core.families.links import LARGEST_EXPONENT, Log, Logit

TWEEDIE_POWERS = {"poisson": 1.0, "gamma": 2.0}
LONGEST_STEP = 10.0  # a longer one takes more halvings, and a shorter one more steps


class Generalized(Family):
    """The loss and its derivatives share their exponentials, so a subclass gives them all at once, as `terms`."""

    largest_mean: ClassVar[float] = np.inf

    @abstractmethod
    def terms(self, y: Array, eta: Array) -> RowTerms: ...

    @property
    @abstractmethod
    def curvature_is_fishers(self) -> bool:
        """Whether `curvature` equals `irls_weight`, as it does under a canonical link."""

    def row_terms(self, y: Array, eta: Array, *, origin: float, scale: float) -> RowTerms:
        """A row that is far on the wrong side has a slope and no curvature, so its Newton step would be endless.

        Its safe curvature is that at which the step is at most LONGEST_STEP (1 + |eta|).
        """
        eta = origin + eta
        terms = self.terms(y, eta)
        least = np.abs(terms.gradient) / (LONGEST_STEP * (1.0 + np.abs(eta)))
        return replace(terms, safe_curvature=np.maximum(terms.curvature, least))

    def loss(self, y: Array, eta: Array) -> Array:
        return self.terms(y, eta).value

    def gradient(self, y: Array, eta: Array) -> Array:
        return self.terms(y, eta).gradient

    def curvature(self, y: Array, eta: Array) -> Array:
        return self.terms(y, eta).curvature

    def infinite_intercept(self, label_mean: float) -> float | None:
        """Where every label is the least or the most that a mean can be, no finite intercept is the best."""
        return -np.inf if label_mean <= 0 else np.inf if label_mean >= self.largest_mean else None

    def null_predictor(self, label_mean: float, rows: int) -> float:
        """In place of an infinite one, that of half a row with another label."""
        if self.infinite_intercept(label_mean):
            label_mean = abs(label_mean - 0.5 / rows)
        return super().null_predictor(label_mean, rows)


@dataclass(frozen=True)
class Binomial(Generalized):
    """Logistic regression: the loss is y log(y / mu) + (1 - y) log((1 - y) / (1 - mu)), for mu = 1 / (1 + e^-eta).

    If it `takes_proportions`, a label may be a share of trials, whose number is the row's weight.
    """

    takes_proportions: bool = True

    link = Logit()
    loss_name = "binomial deviance"
    dispersion = 1.0
    largest_mean = 1.0
    curvature_is_fishers = True

    @property
    def valid_labels(self) -> str:
        return "labels from 0 to 1" if self.takes_proportions else "the labels 0 and 1"

    def params(self) -> dict[str, Any]:
        return {**DEFAULT_PARAMS, "family": "binomial"}

    def is_valid(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1) if self.takes_proportions else (y == 0) | (y == 1)

    def terms(self, y: Array, eta: Array) -> RowTerms:
        """They are written in the smaller of mu and 1 - mu, which keeps its digits however sure the model is."""
        odds = np.exp(-np.abs(eta))
        smaller = odds / (1.0 + odds)
        from_likelier = ~np.signbit(eta) - y  # the likelier label, less this one
        gradient = from_likelier - np.copysign(smaller, eta)
        value = np.log1p(odds) + from_likelier * np.clip(eta, -1 / TINY, 1 / TINY)
        if self.takes_proportions and (between := (y > 0) & (y < 1)).any():
            value[between] += y[between] * np.log(y[between]) + (1 - y[between]) * np.log1p(-y[between])
        variance, squared_error = smaller * (1.0 - smaller), gradient**2
        return RowTerms(
            value=value,
            gradient=gradient,
            curvature=variance,
            irls_weight=variance,
            pearson=squared_error / np.maximum(variance, TINY**0.5),
            squared_error=squared_error,
        )


@dataclass(frozen=True)
class Tweedie(Generalized):
    """A label's variance is in proportion to mu^p, and mu = e^eta. The `power` p is 1 for Poisson and 2 for gamma.

    loss      = y^(2-p) / ((1-p) (2-p)) - y mu^(1-p) / (1-p) + mu^(2-p) / (2-p), or its limit at 1 and 2
    gradient  = mu^(2-p) - y mu^(1-p)
    curvature = (2-p) mu^(2-p) + (p-1) y mu^(1-p)

    That curvature can be negative unless p is from 1 to 2. Fisher's, mu^(2-p), then takes its place.
    """

    power: float

    link = Log()

    @property
    def loss_name(self) -> str:
        names = {0.0: "Gaussian", 1.0: "Poisson", 2.0: "gamma"}
        return f"{names.get(self.power, 'Tweedie')} deviance"

    @property
    def valid_labels(self) -> str:
        return "labels of at least 0" if self.power < 2 else "labels above 0"

    @property
    def dispersion(self) -> float | None:
        return 1.0 if self.power == 1 else None

    @property
    def curvature_is_fishers(self) -> bool:
        return self.power == 1 or not self.is_convex

    @property
    def is_convex(self) -> bool:
        return 1 <= self.power <= 2

    def params(self) -> dict[str, Any]:
        return {**DEFAULT_PARAMS, "family": "tweedie", "variancePower": self.power}

    def is_valid(self, y: Array) -> Array:
        return y >= 0 if self.power < 2 else y > 0

    def terms(self, y: Array, eta: Array) -> RowTerms:
        p = self.power
        limit = LARGEST_EXPONENT / max(abs(2 - p), abs(1 - p), 1.0)
        exponent = np.clip(eta, -limit, limit)  # a term that is linear in eta takes it as it is
        mu = np.exp(exponent)
        fisher = mu if p == 1 else np.exp((2 - p) * exponent)  # mu^(2-p)
        observed = y if p == 1 else y * (fisher / mu)  # y mu^(1-p)
        gradient = fisher - observed
        if p == 1:
            value = y * (np.log(np.maximum(y, TINY)) - eta) + gradient
        elif p == 2:
            value = eta - np.log(y) - gradient
        else:
            value = y ** (2 - p) / ((1 - p) * (2 - p)) - observed / (1 - p) + fisher / (2 - p)
        return RowTerms(
            value=value,
            gradient=gradient,
            curvature=fisher if self.curvature_is_fishers else (2 - p) * fisher + (p - 1) * observed,
            irls_weight=fisher,
            pearson=gradient * np.clip(gradient / fisher, -(TINY**-0.5), TINY**-0.5),
            squared_error=(y - mu) ** 2,
        )
