"""Names of earlier releases, which still work. Each warns, and says what to use in its place."""

import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np


def _warn(name: str, instead: str) -> None:
    warnings.warn(f"{name} is deprecated. Use {instead}.", DeprecationWarning, stacklevel=3)


class LocalModelAliases:
    @classmethod
    def from_theta(cls: Any, features: Any, scaling: Any, theta: Any) -> Any:
        """Deprecated. A least-squares model from standardized coefficients."""
        _warn("LocalModel.from_theta", "LocalModel(features, coefficients, intercept)")
        coefficients = scaling.coefficients(theta)
        return cls(features, coefficients, scaling.intercept(coefficients))


class ParquetSourceAliases:
    @property
    def split_bytes(self: Any) -> float:
        """Deprecated."""
        _warn("ParquetSource.split_bytes", "ParquetSource.split_mb")
        return float(self.split_mb * 2**20)


class SketchAliases:
    @classmethod
    def of(cls: Any, columns: Any, objective: Any, strength: Any, draws: Any, table: Any, damping: Any) -> Any:
        """Deprecated. The constructor, from a fit's columns."""
        _warn("Sketch.of", "model.summary.sketch")
        table = table.without_products() if table.probes is None else table
        return cls(columns.features, columns.roles.label, objective, strength, draws, table, damping)

    @property
    def guard_everywhere(self: Any) -> bool:
        """Deprecated."""
        _warn("Sketch.guard_everywhere", "Sketch.proximal_everywhere")
        return bool(self.proximal_everywhere)

    @property
    def anchor(self: Any) -> Any:
        """Deprecated. The `expansion`, with its members under their earlier names."""
        _warn("Sketch.anchor", "Sketch.expansion")
        if self.expansion is None:
            return None
        sums = self.expansion.sums
        totals = SimpleNamespace(
            weight=sums.weight,
            inside=sums.curvature * self.expansion.parameters.scale,
            value=sums.value,
            stretch=sums.gradient.scale,
            pull=-np.append(sums.gradient.coefficients, sums.gradient.intercept),
            origin=np.append(sums.origin, 0.0),
            curvature=sums.hessian,
        )
        return SimpleNamespace(guess=self.expansion.parameters, totals=totals)
