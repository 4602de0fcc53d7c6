"""Metrics of a model's predictions, as sums that merge across blocks and tasks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.by_fold import covariance_of

M = TypeVar("M", bound="Metric")


class Metric(Protocol):
    """A family's own loss, which is its deviance, is summed by `LossSums`. Any other measure of a fit is a Metric."""

    @classmethod
    def of(cls: type[M], rows: Block, predictions: Array) -> M: ...

    def __add__(self: M, other: M) -> M: ...


@dataclass(frozen=True)
class RegressionErrors:
    """Squared and absolute errors. `lowest` and `highest` are the extremes of sqrt(w) r, for the residuals r.

    The `moments` take the prediction, r and |r| for their features.
    """

    moments: Moments
    lowest: float
    highest: float

    @classmethod
    def of(cls, rows: Block, predictions: Array) -> RegressionErrors:
        residuals = rows.y - predictions
        weighted = np.sqrt(rows.weights) * residuals
        moments = covariance_of(rows.with_features(np.array([predictions, residuals, np.abs(residuals)]).T))
        return cls(moments, float(weighted.min()), float(weighted.max()))

    def __add__(self, other: RegressionErrors) -> RegressionErrors:
        lowest, highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return RegressionErrors(self.moments + other.moments, lowest, highest)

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
