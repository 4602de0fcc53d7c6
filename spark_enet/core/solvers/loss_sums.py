"""Sums over rows that give a family's loss, its gradient and its Hessian at one point."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import AnyCentered, feature_sums, features_times
from spark_enet.core.data.folds import WHOLE, Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments, combine
from spark_enet.core.families.family import Damping, Family, RowTerms
from spark_enet.core.gram.by_fold import FoldAccumulator
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import Scaling


@dataclass(frozen=True, kw_only=True)
class QuadraticModel:
    """The standardized loss near a point. Each field is the mean over the table of that in `RowTerms`.

    The three that follow the `curvature` stay in the data's units.

    If the Hessian was asked for, `hessian` holds the features' moments under the rows' curvatures, and `ridge` @ ridge'
    adds to it. Those moments are in the data's units.
    """

    value: float
    constant: float
    gradient: Parameters
    curvature: float
    irls_weight: float
    pearson: float
    squared_error: float
    hessian: Moments | None
    ridge: Array | None = None


@dataclass(frozen=True, kw_only=True)
class LossSums:
    """The weighted sums of `RowTerms`, in the data's units. The `gradient` is for the features x - origin."""

    weight: float
    value: float
    gradient: Parameters
    origin: Array
    curvature: float
    constant: float = 0.0
    irls_weight: float = 0.0
    pearson: float = 0.0
    squared_error: float = 0.0
    hessian: Moments | None = None

    def __add__(self, other: LossSums) -> LossSums:
        return LossSums(
            weight=self.weight + other.weight,
            value=self.value + other.value,
            gradient=self.gradient + other.gradient,
            origin=self.origin,
            curvature=self.curvature + other.curvature,
            constant=self.constant + other.constant,
            irls_weight=self.irls_weight + other.irls_weight,
            pearson=self.pearson + other.pearson,
            squared_error=self.squared_error + other.squared_error,
            hessian=combine([self.hessian, other.hessian]),
        )

    def standardized(self, scaling: Scaling) -> QuadraticModel:
        """Means over the scaling's table. A sample's weights add up to about that table's."""
        summed, weight = self.gradient, scaling.weight
        on_features = (summed.coefficients + (self.origin - scaling.origin) * summed.intercept) * scaling.inverse
        on_intercept = summed.intercept if scaling.objective.fit_intercept else 0.0
        return QuadraticModel(
            value=self.value / weight / scaling.loss_unit,
            constant=self.constant / weight / scaling.loss_unit,
            gradient=Parameters(on_features, on_intercept, summed.scale) * (1.0 / weight / scaling.gradient_unit),
            curvature=self.curvature / self.weight / scaling.curvature_unit,
            irls_weight=self.irls_weight / weight,
            pearson=self.pearson / weight,
            squared_error=self.squared_error / weight,
            hessian=self.hessian,
        )


@dataclass(frozen=True)
class ExpansionPoint:
    """Parameters in the data's units, with the table's exact sums there under that `family`."""

    parameters: Parameters
    sums: LossSums
    family: Family


@dataclass(frozen=True)
class ProximalTerm:
    """Adds stiffness m^2 / 2 to the loss of each row, where m is how far |eta - predictor| is beyond the `slack`."""

    stiffness: Array
    predictors: Array
    slack: float = 0.0


@dataclass(frozen=True)
class LossRequest:
    """Asks for a family's `LossSums` over each of the `subsets`. With a `damping`, each gets its Hessian too.

    The `parameters` are in the data's units, and counted from the two origins, as `Scaling.about_origin` gives them.
    """

    family: Family
    parameters: Parameters
    origin: Array
    predictor_origin: float
    damping: Damping | None = None
    subsets: tuple[Subset, ...] = (WHOLE,)

    @classmethod
    def at(
        cls, family: Family, scaling: Scaling, point: Parameters, damping: Damping | None = None, subset: Subset = WHOLE
    ) -> LossRequest:
        """At a standardized point."""
        return cls(family, scaling.about_origin(point), scaling.origin, scaling.predictor_origin, damping, (subset,))

    @property
    def in_data_units(self) -> Parameters:
        """The same model for the rows as they are."""
        return self.parameters.about(-self.origin, -self.predictor_origin)

    def expansion(self, sums: LossSums) -> ExpansionPoint:
        return ExpansionPoint(self.in_data_units, sums, self.family)

    def predictors(self, block: Block, centered: AnyCentered) -> Array:
        """eta - predictor_origin for each row."""
        return self.completed(block, features_times(centered, self.parameters.coefficients, self.origin))

    def completed(self, block: Block, products: Array) -> Array:
        """The same, given each row's (x - origin) @ coefficients."""
        eta = products + self.parameters.intercept
        return eta if block.offset is None else eta + block.offset

    def row_gradients(self, y: Array, predictors: Array) -> Array:
        return self.family.row_gradients(y, predictors, origin=self.predictor_origin, scale=self.parameters.scale)

    def row_terms(self, y: Array, predictors: Array) -> RowTerms:
        return self.family.row_terms(y, predictors, origin=self.predictor_origin, scale=self.parameters.scale)


class LossAccumulator:
    """Adds blocks up into the answer to one request."""

    def __init__(self, request: LossRequest) -> None:
        self.request = request
        self._hessians = [FoldAccumulator(None, None) for _ in request.subsets]
        self._sums: list[LossSums] | None = None

    def add(self, block: Block, centered: AnyCentered, proximal: ProximalTerm | None = None) -> None:
        request = self.request
        predictors = request.predictors(block, centered)
        terms = request.row_terms(block.y, predictors)
        stiffness: Array | float = 0.0
        if proximal is not None:
            moved = predictors - proximal.predictors
            stiffness = proximal.stiffness * (np.abs(moved) >= proximal.slack)
            moved -= np.clip(moved, -proximal.slack, proximal.slack)
            pressure = stiffness * moved
            terms = replace(terms, value=terms.value + pressure * moved / 2, gradient=terms.gradient + pressure)
        weights = np.array([block.weights * subset.holds(block) for subset in request.subsets])
        self._sums = combine([self._sums, _summed(terms, weights, centered, request.origin)], add_each)
        if request.damping is not None:
            self._add_hessians(block, terms.damped_curvature(request.damping) + stiffness, terms.coupling)

    def _add_hessians(self, block: Block, curvature: Array, coupling: Array | None) -> None:
        """The coupling takes the label's place. It is divided by the curvature, and the weights multiply it back."""
        label = np.zeros(len(block)) if coupling is None else coupling / curvature
        weighted = Block(block.x, label, block.weights * curvature, block.fold)
        for subset, hessian in zip(self.request.subsets, self._hessians, strict=True):
            hessian.add(subset.of(weighted))

    def finish(self) -> list[LossSums] | None:
        """One for each subset, or None if no row came."""
        if self._sums is None:
            return None
        pairs = zip(self._sums, self._hessians, strict=True)
        return [replace(sums, hessian=hessian.finish().total()) for sums, hessian in pairs]


def add_each(one: list[LossSums], other: list[LossSums]) -> list[LossSums]:
    return [mine + theirs for mine, theirs in zip(one, other, strict=True)]


def _summed(terms: RowTerms, weights: Array, centered: AnyCentered, origin: Array) -> list[LossSums]:
    """The sums of the same n rows under each row of the k by n `weights`."""

    def total(w: Array, values: Array | None) -> float:
        return 0.0 if values is None else float(w @ values)

    by_features = feature_sums(centered, weights * terms.gradient, origin)
    return [
        LossSums(
            weight=float(w.sum()),
            value=total(w, terms.value),
            gradient=Parameters(on_features, total(w, terms.gradient), total(w, terms.scale_gradient)),
            origin=origin,
            curvature=total(w, terms.curvature),
            constant=total(w, terms.constant),
            irls_weight=total(w, terms.irls_weight),
            pearson=total(w, terms.pearson),
            squared_error=total(w, terms.squared_error),
        )
        for w, on_features in zip(weights, by_features, strict=True)
    ]
