"""A model's error on a table, in one scan."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments, combine
from spark_enet.core.gram.by_fold import covariance_of

PREDICTION, RESIDUAL, ABSOLUTE, LABEL = range(4)


@dataclass(frozen=True)
class Residuals:
    """Moments of the four columns above, and the extremes of sqrt(w) r."""

    moments: Moments
    lowest: float
    highest: float

    def __add__(self, other: Residuals) -> Residuals:
        return Residuals(self.moments + other.moments, min(self.lowest, other.lowest), max(self.highest, other.highest))

    def mean_square(self, column: int, about: float = 0.0) -> float:
        return float(self.moments.variance[column] + (self.moments.mean[column] - about) ** 2)


@dataclass(frozen=True)
class Evaluate:
    """The scan for the `Residuals` of a model."""

    coefficients: Array
    intercept: float
    task_bytes = 0

    def run(self, blocks: Iterable[Block]) -> Iterator[Residuals | None]:
        yield self.merge(map(self._residuals, blocks))

    def _residuals(self, block: Block) -> Residuals:
        prediction = block.x @ self.coefficients + self.intercept
        residual = block.y - prediction
        deviance = np.sqrt(block.weights) * residual
        columns = Block(np.array([prediction, residual, np.abs(residual)]).T, block.y, block.w)
        return Residuals(covariance_of(columns), float(deviance.min()), float(deviance.max()))

    def merge(self, parts: Iterable[Residuals | None]) -> Residuals | None:
        return combine(parts)
