"""Check the columns that a fit asks for against a table's schema, before any scan."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from spark_enet.errors import InputError, nearest
from spark_enet.limits import check_width
from spark_enet.sources.columns.roles import Roles

NUMBER, TEXT, VECTOR, ARRAY, OTHER = "number", "text", "vector", "array", "other"
KINDS = (NUMBER, TEXT, VECTOR, ARRAY, OTHER)


@dataclass(frozen=True)
class Field:
    """A column. Its `kind` is one of KINDS, and `type_name` is its type as an error should name it."""

    name: str
    kind: str
    type_name: str
    metadata: Mapping[str, Any] = field(default_factory=dict)

    def attribute_names(self) -> dict[int, str]:
        """The names that VectorAssembler, OneHotEncoder or RFormula gave a vector's entries."""
        groups = self.metadata.get("ml_attr", {}).get("attrs", {}).values()
        return {entry["idx"]: entry["name"] for group in groups for entry in group if "name" in entry}

    def declared_levels(self) -> int | None:
        """How many values an indexer, or its like, says that a column of numbers has."""
        attribute = self.metadata.get("ml_attr", {})
        return len(attribute["vals"]) if "vals" in attribute else attribute.get("num_vals")

    def declared_width(self) -> int | None:
        width = self.metadata.get("ml_attr", {}).get("num_attrs")
        return width if width is not None and width >= 0 else None


class Schema:
    """A table's columns, whatever the reader."""

    def __init__(self, fields: Iterable[Field]) -> None:
        self.fields = list(fields)
        self._by_folded: dict[str, list[Field]] = {}
        for each in self.fields:
            self._by_folded.setdefault(each.name.lower(), []).append(each)

    def find(self, name: str) -> Field | None:
        """Like Spark, fall back on another letter case."""
        alike = self._by_folded.get(name.lower(), [])
        matches = [each for each in alike if each.name == name] or alike
        if len(matches) > 1:
            raise InputError(f"The table has {len(matches)} columns named {name!r}. Rename or drop all but one.")
        return matches[0] if matches else None

    def require(self, name: str, role: str, *kinds: str) -> Field:
        """The column, if it is of one of those kinds. `role` is the param that named it."""
        found = self.find(name)
        if found is None:
            hint = " For plain columns, set featuresCols." if role == "featuresCol" else ""
            names = (each.name for each in self.fields)
            raise InputError(f"The table has no column {name!r} ({role}). {nearest(name, names)}{hint}")
        if found.kind not in kinds:
            way_out = "Cast it to a number, or leave it out."
            if role == "featuresCol":
                way_out = "It must be a vector or an array of numbers; for plain columns, set featuresCols."
            elif role == "featuresCols" and found.kind == TEXT:
                way_out = "Cast it to a number, or list it in categoricalCols to have it one-hot encoded."
            elif role == "featuresCols" and found.kind in (VECTOR, ARRAY):
                way_out = "Pass it as featuresCol, or assemble it with the other columns first."
            raise InputError(f"Column {found.name!r} ({role}) has type {found.type_name}. {way_out}")
        return found

    def resolve_features(self, roles: Roles) -> Roles:
        """The roles, with the features spelled as in the table."""
        if roles.vector:
            return replace(roles, features=(self.require(roles.features[0], "featuresCol", VECTOR, ARRAY).name,))
        check_width(len(roles.features))
        categorical = tuple(self.require(name, "categoricalCols", TEXT, NUMBER).name for name in roles.categorical)
        features = tuple(
            self.require(
                name, "featuresCols", NUMBER, *([TEXT] if name.lower() in map(str.lower, categorical) else [])
            ).name
            for name in roles.features
        )
        if stray := [name for name in categorical if name not in features]:
            raise InputError(f"categoricalCols names {stray[0]!r}, which is not among the features. Add it to them.")
        reference = []
        for name, level in roles.reference:
            if (found := self.find(name)) is None or found.name not in categorical:
                raise InputError(
                    f"referenceLevels names {name!r}, which is not in categoricalCols. {nearest(name, categorical)}"
                )
            reference.append((found.name, level))
        return replace(roles, features=features, categorical=categorical, reference=tuple(reference))

    def resolve(self, roles: Roles) -> Roles:
        label = self.require(roles.label, "labelCol", NUMBER).name
        scalars: dict[str, Any] = {
            role: self.require(name, f"{role}Col", NUMBER).name
            for role in ("weight", "offset", "exposure", "fold")
            if (name := getattr(roles, role)) is not None
        }
        roles = replace(self.resolve_features(roles), label=label, **scalars)
        if label in roles.features:
            raise InputError(f"Column {label!r} is both the label and a feature. Take it out of the features.")
        return roles
