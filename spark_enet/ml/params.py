"""The declared params as pyspark.ml's, with their getters and setters."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, TypeVar

from pyspark.ml.param import Param, Params

from spark_enet.core.families.family import Family
from spark_enet.core.model.objective import Objective, Strength
from spark_enet.core.problems.choice import family_of
from spark_enet.errors import InputError, nearest
from spark_enet.ml.declarations import COLUMNS, FITTING, SPARK, Declaration
from spark_enet.ml.declarations import TUNING as TUNING
from spark_enet.ml.other_names import our_name
from spark_enet.pipeline.settings.per_feature import PerFeature
from spark_enet.pipeline.settings.settings import Settings
from spark_enet.sources.arrays import ArraySource
from spark_enet.sources.columns.roles import MOST_FREQUENT, Roles

T = TypeVar("T")
P = TypeVar("P", bound="DeclaredParams")


class DeclaredParams(Params):
    """A subclass lists its params in `_declared`."""

    _declared: tuple[Declaration, ...] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for declared in cls.__dict__.get("_declared", ()):
            if not hasattr(cls, declared.name):
                _add_param(cls, declared)

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._setDefault(**{each.name: each.default for each in self._declared if each.default is not None})
        self.setParams(**params)

    def setParams(self: P, **params: Any) -> P:
        """Set params by name. None clears one."""
        known = [each.name for each in self._declared]
        for name, value in params.items():
            if name not in known:
                raise InputError(
                    f"{type(self).__name__} has no param {name!r}. {our_name(name) or nearest(name, known)}"
                )
            self.clear(self.getParam(name)) if value is None else self._set(**{name: value})
        return self

    def _value(self, name: str) -> Any:
        return self.getOrDefault(name) if self.isDefined(name) else None

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


def _add_param(cls: type, declared: Declaration) -> None:
    name = declared.name

    def getter(self: DeclaredParams) -> Any:
        return self._value(name)

    def setter(self: P, value: Any) -> P:
        return self.setParams(**{name: value})

    setattr(cls, name, Param(Params._dummy(), name, declared.doc, declared))
    for verb, method in (("get", getter), ("set", setter)):
        method.__name__, method.__doc__ = verb + name[0].upper() + name[1:], f"{verb.title()} {name}: {declared.doc}."
        setattr(cls, method.__name__, method)


def _frozen(given: Any, missing: float) -> Any:
    if isinstance(given, dict):
        return tuple((name, missing if each is None else each) for name, each in given.items())
    return tuple(missing if each is None else each for each in given) if isinstance(given, list) else given


class ElasticNetParams(DeclaredParams):
    _declared: tuple[Declaration, ...] = COLUMNS + FITTING + SPARK

    def _strength(self) -> Strength:
        return Strength(self.getRegParam(), self.getElasticNetParam())

    def _family(self) -> Family:
        return family_of(self.getLoss(), self.getEpsilon())

    def _settings(self) -> Settings:
        lower, upper = self.getLowerBoundsOnCoefficients(), self.getUpperBoundsOnCoefficients()
        given = PerFeature(_frozen(self.getPenaltyFactors(), 1.0), _frozen(lower, -math.inf), _frozen(upper, math.inf))
        if given.bounded and not self.getExactL1():
            raise InputError("Bounds need exactL1=True: the smooth penalty is not minimised within them.")
        objective = self._fill(Objective, constraints=None, spread=1.0, onehot=(), family=self._family())
        return self._fill(Settings, objective=objective, perfeature=given)

    def _fill(self, kind: type[T], **given: Any) -> T:
        """A dataclass whose fields are params under their Python names: `max_iter` is maxIter."""
        params = {each.name.lower(): self._value(each.name) for each in self._declared} | given
        return kind(**{field.name: params[field.name.replace("_", "")] for field in fields(kind)})  # type: ignore[arg-type]

    def _reference(self, categorical: Sequence[str]) -> tuple[tuple[str, str], ...]:
        given = self.getReferenceLevels() or {}
        if isinstance(given, dict):
            return tuple(given.items())
        levels = [given] * len(categorical) if isinstance(given, str) else given
        if len(levels) != len(categorical):
            raise InputError(f"referenceLevels has {len(levels)} levels for the {len(categorical)} categoricalCols.")
        return tuple(zip(categorical, levels, strict=True))

    def _roles(self, dataset: Any = None) -> Roles:
        plain, categorical = self.getFeaturesCols(), tuple(self.getCategoricalCols() or ())
        if isinstance(dataset, ArraySource) and categorical and not plain:
            plain = dataset.features.columns
        roles = self._feature_roles(plain)
        if self.getReferenceLevels() not in (None, MOST_FREQUENT, [], {}) and not categorical:
            raise InputError("referenceLevels names levels of categoricalCols, which is not set. Set it.")
        return replace(roles, reference=self._reference(categorical))

    def _feature_roles(self, plain: Sequence[str] | None = None) -> Roles:
        plain = plain or self.getFeaturesCols()
        if self.getFeaturesCols() and self.isSet("featuresCol") and self.getFeaturesCol() != "features":
            raise InputError("featuresCol and featuresCols are both set. Keep one: a vector column, or plain columns.")
        if self.getCategoricalCols() and not plain:
            raise InputError("categoricalCols names some of featuresCols, which is not set. Set featuresCols.")
        return Roles(
            features=tuple(plain or [self.getFeaturesCol()]),
            vector=not plain,
            label=self.getLabelCol(),
            weight=self.getWeightCol() or None,
            categorical=tuple(self.getCategoricalCols() or ()),
            skip_invalid=self.getHandleInvalid() == "skip",
            impute=self.getHandleInvalid() == "impute",
        )
