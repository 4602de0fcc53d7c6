"""Huber's loss, with its scale and its fence for far labels. `problems/huber.py` fits it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spark_enet.core.data.label_sample import LabelSample
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.families.family import DEFAULT_EPSILON, DEFAULT_PARAMS, Family, RowTerms
from spark_enet.core.model.parameters import Parameters

FAR = 1000.0  # spreads from the median. Sums that such labels dominate have lost three digits of the others.
LARGEST_U = 1e140  # a residual over the scale; its square is still finite
LEAST_CURVATURE = 1e-9  # of a row, so that the Hessian is singular only where the features are collinear


@dataclass(frozen=True)
class TypicalLabels:
    """The labels' median, and a `spread` that is about their median distance from it. No outlier moves these far."""

    median: float = 0.0
    spread: float = np.inf

    @classmethod
    def of(cls, sample: LabelSample) -> TypicalLabels:
        """Most labels may equal the median, so only the others count for the spread.

        Outliers may be half of those, so it is twice their lower quartile.
        """
        median = sample.quantile(0.5)
        distances = np.abs(sample.labels - median)
        if not (differ := distances > 0).any():
            return cls(median, abs(median) or 1.0)
        return cls(median, 2 * LabelSample(distances[differ], sample.weights[differ]).quantile(0.25))

    def fenced(self, y: Array) -> Array:
        """Far labels are moved in to the fence, which stands FAR spreads from the median."""
        return np.clip(y, self.median - FAR * self.spread, self.median + FAR * self.spread)

    def are_swamped_in(self, moments: Moments) -> bool:
        """Whether far labels dominate the label's mean and variance."""
        return bool(np.hypot(moments.label_mean - self.median, np.sqrt(moments.label_variance)) > FAR * self.spread)


@dataclass(frozen=True)
class Huber(Family):
    """As Spark has it. With the scale s and u = (y - eta) / s, a row costs s rho(u), which is convex in eta and s:

    rho(u) = (1 + u^2) / 2                        for an inlier, |u| <= epsilon
    rho(u) = (1 - epsilon^2) / 2 + epsilon |u|    for an outlier

    Its derivative is psi(u) = clip(u, -epsilon, epsilon). The methods that take no scale are for s = 1.
    """

    epsilon: float = DEFAULT_EPSILON
    labels: TypicalLabels = TypicalLabels()

    loss_name = "Huber loss"
    has_scale = True
    largest_label = 1e120  # its square can still be added up
    needs_label_sample = True

    def params(self) -> dict[str, Any]:
        return {**DEFAULT_PARAMS, "loss": "huber", "epsilon": self.epsilon}

    def psi(self, u: Array) -> Array:
        return np.clip(u, -self.epsilon, self.epsilon)

    def loss(self, y: Array, eta: Array) -> Array:
        psi = self.psi(y - eta)
        return psi * (y - eta) + (1.0 - psi**2) / 2

    def gradient(self, y: Array, eta: Array) -> Array:
        return -self.psi(y - eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        return (np.abs(y - eta) <= self.epsilon).astype(float)

    def irls_weight(self, y: Array, eta: Array) -> Array:
        """psi(u) / u. The quadratic with that curvature lies above the loss."""
        return self.epsilon / np.maximum(np.abs(y - eta), self.epsilon)

    def loss_unit(self, null_predictor: float, predictor_unit: float) -> float:
        return predictor_unit

    def flatness(self, standardized: Parameters) -> float:
        return standardized.scale

    def for_labels(self, sample: LabelSample) -> Huber:
        return replace(self, labels=TypicalLabels.of(sample))

    def row_gradients(self, y: Array, eta: Array, *, origin: float, scale: float) -> Array:
        return -self.psi((y - origin - eta) / scale)

    def row_terms(self, y: Array, eta: Array, *, origin: float, scale: float) -> RowTerms:
        """s rho(u) = psi r + s (1 - psi^2) / 2, for the residual r. In that form an outlier's size does not cancel.

        What a label has beyond the fence adds only a constant. Huber's standard errors take psi for Pearson's residual.
        """
        residuals = y - origin - eta
        u = np.clip(residuals / scale, -LARGEST_U, LARGEST_U)
        psi = self.psi(u)
        scale_gradient = (1.0 - psi**2) / 2
        fenced = self.labels.fenced(y)
        beyond = y - fenced
        farthest_psi = self.epsilon * np.sign(beyond)
        zero = np.zeros(1)
        curvature = self.curvature(u, zero) / scale
        return RowTerms(
            value=psi * (fenced - origin - eta) + (psi - farthest_psi) * beyond + scale * scale_gradient,
            constant=farthest_psi * beyond,
            gradient=-psi,
            curvature=curvature,
            irls_weight=self.irls_weight(u, zero) / scale,
            least_curvature=LEAST_CURVATURE / scale,
            pearson=psi**2,
            squared_error=residuals**2,
            scale_gradient=scale_gradient,
            coupling=curvature * u,
        )
