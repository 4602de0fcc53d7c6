"""How far predictions are from their labels: in errors, and in deviance."""

from __future__ import annotations

from dataclasses import astuple, dataclass

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.families.family import Family
from spark_enet.core.gram.by_fold import covariance_of


@dataclass(frozen=True)
class RegressionErrors:
    """Squared and absolute errors. `lowest` and `highest` are the extremes of sqrt(w) r, for the residuals r.

    The `moments` take the prediction, r and |r| for their features.
    """

    moments: Moments
    lowest: float
    highest: float
    weight_squares: float

    @classmethod
    def of(cls, rows: Block, family: Family, eta: Array) -> RegressionErrors:
        predictions = family.link.inverse(eta)
        residuals = rows.y - predictions
        weighted = np.sqrt(rows.weights) * residuals
        moments = covariance_of(rows.with_features(np.array([predictions, residuals, np.abs(residuals)]).T))
        return cls(moments, float(weighted.min()), float(weighted.max()), float(rows.weights @ rows.weights))

    def __add__(self, other: RegressionErrors) -> RegressionErrors:
        lowest, highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return RegressionErrors(
            self.moments + other.moments, lowest, highest, self.weight_squares + other.weight_squares
        )

    @property
    def mean_squared_error(self) -> float:
        (_, mean, _), (_, variance, _) = self.moments.feature_mean, self.moments.feature_variance
        return float(variance + mean**2)

    @property
    def mean_absolute_error(self) -> float:
        _, _, mean = self.moments.feature_mean
        return float(mean)

    @property
    def explained_variance(self) -> float:
        """The predictions' mean square about the label's mean."""
        (mean, _, _), (variance, _, _) = self.moments.feature_mean, self.moments.feature_variance
        return float(variance + (mean - self.moments.label_mean) ** 2)

    def r2(self, *, through_origin: bool) -> float:
        """1 - MSE / the label's mean square: about its mean, or about zero. It is NaN if that is zero."""
        total = self.moments.label_variance + (self.moments.label_mean**2 if through_origin else 0.0)
        return 1.0 - self.mean_squared_error / total if total else np.nan

    @property
    def sparks_r2(self) -> float:
        """Spark takes the label's squares to be (W - 1) times its unbiased variance, which is right for no weights."""
        weight = self.moments.weight
        with np.errstate(divide="ignore", invalid="ignore"):
            unbiased = np.float64(self.moments.label_variance) * weight / (weight - self.weight_squares / weight)
            return float(1.0 - weight * self.mean_squared_error / (unbiased * (weight - 1)))


@dataclass(frozen=True)
class Deviances:
    """Weighted sums. `gradient` and `curvature` are the loss's by the intercept, and the loss is half the deviance."""

    rows: int
    weight: float
    label: float
    deviance: float
    pearson: float
    gradient: float
    curvature: float

    @classmethod
    def of(cls, rows: Block, family: Family, eta: Array) -> Deviances:
        w, terms = rows.weights, family.row_terms(rows.y, eta, origin=0.0, scale=1.0)
        values = (rows.y, 2 * terms.value, terms.pearson, terms.gradient, terms.curvature)
        return cls(len(rows), float(w.sum()), *(float(w @ each) for each in values))

    def __add__(self, other: Deviances) -> Deviances:
        return Deviances(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))
