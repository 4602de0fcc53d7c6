"""Link functions. A link g gives the linear predictor eta = g(mu) that belongs to a label's mean mu.

A served model needs them too, so they import numpy alone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

import numpy as np

if TYPE_CHECKING:
    from spark_enet.core.data.matrices import Array

LARGEST_EXPONENT = 300.0  # so that a mean's square is finite, however wild a trial step is


class Link(ABC):
    """Each method takes n values and gives n."""

    name: ClassVar[str]

    @abstractmethod
    def __call__(self, mu: Array) -> Array:
        """eta = g(mu)."""

    @abstractmethod
    def inverse(self, eta: Array) -> Array:
        """mu = g^-1(eta)."""

    @abstractmethod
    def inverse_derivative(self, eta: Array) -> Array:
        """d mu / d eta."""

    def unit(self, label_size: float) -> float:
        """A usual change in eta, for labels of this spread. Under most links eta has no units."""
        return 1.0


class Identity(Link):
    """eta = mu."""

    name = "identity"

    def __call__(self, mu: Array) -> Array:
        return mu

    def inverse(self, eta: Array) -> Array:
        return eta

    def inverse_derivative(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def unit(self, label_size: float) -> float:
        return label_size or 1.0


class Log(Link):
    """eta = log(mu)."""

    name = "log"

    def __call__(self, mu: Array) -> Array:
        return np.log(mu)

    def inverse(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, LARGEST_EXPONENT))

    def inverse_derivative(self, eta: Array) -> Array:
        return self.inverse(eta)


class Logit(Link):
    """eta = log(mu / (1 - mu)), the log odds."""

    name = "logit"

    def __call__(self, mu: Array) -> Array:
        return np.log(mu) - np.log1p(-mu)

    def inverse(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return 1.0 / (1.0 + np.exp(-eta))

    def inverse_derivative(self, eta: Array) -> Array:
        return self.inverse(eta) * self.inverse(-eta)


LINKS = {link.name: link for link in (Identity(), Log(), Logit())}
