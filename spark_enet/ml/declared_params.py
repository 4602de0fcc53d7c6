"""Declarations as pyspark.ml's params, with their getters and setters."""

from inspect import Parameter, Signature
from typing import Any, ClassVar, TypeVar

from pyspark.ml.param import Param, Params

from spark_enet.errors import InputError, nearest
from spark_enet.ml.declarations import Declaration, our_name

P = TypeVar("P", bound="DeclaredParams")


class DeclaredParams(Params):
    """A subclass lists its params in `_declared`."""

    _declared: tuple[Declaration, ...] = ()
    __signature__: ClassVar[Signature | None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for declared in cls.__dict__.get("_declared", ()):
            if not hasattr(cls, declared.name):
                _add_param(cls, declared)
        keywords = Signature([_keyword(declared) for declared in cls._declared])  # for help() to list
        cls.__signature__ = keywords if cls.__init__ is DeclaredParams.__init__ else None

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._setDefault(**{each.name: each.default for each in self._declared if each.default is not None})
        self.setParams(**params)

    def setParams(self: P, *misplaced: Any, **params: Any) -> P:
        """Set params by name. None clears one."""
        if misplaced:
            raise TypeError("Method setParams forces keyword arguments.")
        known = [each.name for each in self._declared]
        for name, value in params.items():
            if name not in known:
                raise InputError(
                    f"{type(self).__name__} has no param {name!r}. {our_name(name) or nearest(name, known)}"
                )
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    def _value(self, name: str) -> Any:
        """None if it is unset, or if this class has no such param."""
        return self.getOrDefault(name) if self.hasParam(name) and self.isDefined(name) else None

    def _given(self) -> dict[str, Any]:
        """The params that were set, by name."""
        return {param.name: value for param, value in self._paramMap.items()}


def _keyword(declared: Declaration) -> Parameter:
    return Parameter(declared.name, Parameter.KEYWORD_ONLY, default=declared.default, annotation=declared.setter_type)


def _add_param(cls: type, declared: Declaration) -> None:
    name = declared.name

    def getter(self: DeclaredParams) -> Any:
        return self._value(name)

    def setter(self: P, value: Any) -> P:
        return self.setParams(**{name: value})

    getter.__annotations__ = {"return": declared.getter_type}
    setter.__annotations__ = {"value": declared.setter_type, "return": "Self"}
    setattr(cls, name, Param(Params._dummy(), name, declared.doc, declared))
    for verb, method in (("get", getter), ("set", setter)):
        method.__name__, method.__doc__ = declared.accessor(verb)
        setattr(cls, method.__name__, method)
