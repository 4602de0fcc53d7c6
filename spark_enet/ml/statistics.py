"""The sums that an exact least-squares fit needs, as an object to save, load and add up."""

from __future__ import annotations

import base64
import os
import uuid
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from typing import Any

from pyspark.sql import SparkSession

from spark_enet.errors import InputError
from spark_enet.ml.persistence import place_of
from spark_enet.pipeline.sums import saved
from spark_enet.pipeline.sums.adding import Sums
from spark_enet.results import document
from spark_enet.results.encoding import Features
from spark_enet.results.levels import UNSEEN, LevelFinder
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.fingerprints import fingerprint
from spark_enet.sql import PADDING
from spark_enet.store.documents import saved_text, saved_under
from spark_enet.store.paths import Place
from spark_enet.store.writing import write_model
from spark_enet.version import __version__

Path = str | os.PathLike[str]
DISTINCT_ROWS = 100  # two tables of fewer rows might have the very same sums by chance
LOADED_AT_ONCE = 8


@dataclass(frozen=True, eq=False, repr=False)
class SufficientStatistics:
    """What `estimator.summarize` gives, and `fit` takes in place of a table. It holds none of the rows.

    `a + b` are the statistics of both tables' rows. Levels are matched by name.
    """

    _sums: Sums
    _features: Features  # without levels, which are the sums'
    _seed: int | None  # of the hash that decides the folds
    _from_arrays: bool  # then the label and the weights had no names
    _ids: frozenset[str]  # one for each table that has been added

    @classmethod
    def _of(cls, sums: Sums, features: Features, seed: int, *, from_arrays: bool) -> SufficientStatistics:
        """The id comes from the sums, so that a table is also known again if it was summarized twice."""
        roles, rows = replace(sums.roles, reference=()), sums.tally.used
        totals = [(each.rows, each.mean, each.variance) for each in sums.by_fold.present().values()]
        id = fingerprint(totals, sums.levels) if rows >= DISTINCT_ROWS else uuid.uuid4().hex
        return cls(
            replace(sums, roles=roles), features, seed if roles.hashes_folds else None, from_arrays, frozenset([id])
        )

    @property
    def numInstances(self) -> int:
        """The rows that were summed, less those skipped."""
        return self._sums.tally.used

    @property
    def featureNames(self) -> list[str]:
        """With every level."""
        features, levels = self._features, {column: list(found) for column, found in self._sums.levels.items()}
        return list(features.names if features.vector else Features.plain(features.columns, levels).names)

    @property
    def numFolds(self) -> int | None:
        """If a tuner made them."""
        return self._sums.roles.folds or None

    def __repr__(self) -> str:
        folds = f", {self.numFolds} folds" if self.numFolds else ""
        return f"SufficientStatistics({self.numInstances:,} rows, {len(self.featureNames):,} features{folds})"

    def _params(self) -> dict[str, Any]:
        """Those of the estimator that made them, as far as they bear on the sums."""
        roles = self._sums.roles
        return {
            **roles.column_params(),
            "handleInvalid": "skip" if roles.skip_invalid else "error",
            "numFolds": self.numFolds,
            "foldCol": roles.fold,
            "seed": self._seed,
        }

    def __add__(self, other: SufficientStatistics) -> SufficientStatistics:
        if not isinstance(other, SufficientStatistics):
            return NotImplemented
        mine, theirs = self._params(), other._params()
        if self._features.vector and other._features.vector:
            mine["the vector's entries"], theirs["the vector's entries"] = self.featureNames, other.featureNames
        if found := differences(mine, theirs, "in the first", "in the second") or _respelled(self._sums, other._sums):
            raise InputError(f"These statistics do not belong together: {found}.")
        if self._ids & other._ids:
            raise InputError("The same statistics are being added twice, which would count their rows twice.")
        from_arrays = self._from_arrays and other._from_arrays
        return replace(self, _sums=self._sums + other._sums, _from_arrays=from_arrays, _ids=self._ids | other._ids)

    def __radd__(self, other: int) -> SufficientStatistics:
        """For the built-in `sum`, which starts from zero."""
        return self if other == 0 else NotImplemented

    def save(self, path: Path, spark: SparkSession | None = None, *, overwrite: bool = False) -> None:
        """As a folder, on any filesystem that a model can be saved on."""
        place = place_of(spark, path)
        if not overwrite and place.exists():
            raise InputError(f"{place} already exists. Choose another path, or pass overwrite=True.")
        if overwrite and (kind := document.class_of(saved_text(place))) not in (None, document.STATISTICS):
            raise InputError(f"{place} holds a {kind}, which statistics do not replace. Choose another path.")
        header, arrays = saved.encode(self._sums)
        content = {
            "roles": asdict(self._sums.roles),
            "features": document.features_to(self._features),
            "seed": self._seed,
            "fromArrays": self._from_arrays,
            "ids": sorted(self._ids),
            "sums": header,
            "arrays": base64.b64encode(arrays).decode(),
        }
        whole = {"class": document.STATISTICS, "packageVersion": __version__, "checksum": fingerprint(content)}
        write_model(place, document.dumps({**whole, "content": content}), overwrite=overwrite)

    @classmethod
    def load(cls, paths: Path | Iterable[Path], spark: SparkSession | None = None) -> SufficientStatistics:
        """From one path, a glob, or a list of those. Several are added up."""
        given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
        places = [place for path in given for place in _places(place_of(spark, path))]
        if not places:
            raise InputError("The list of paths is empty, so there are no statistics to load.")
        total = None
        with ThreadPoolExecutor(LOADED_AT_ONCE) as pool:
            for start in range(0, len(places), LOADED_AT_ONCE):
                batch = places[start : start + LOADED_AT_ONCE]
                for place, loaded in zip(batch, pool.map(cls._read, batch), strict=True):
                    try:
                        total = loaded if total is None else total + loaded
                    except InputError as error:
                        raise InputError(f"Cannot add {place} to those before it. {error}") from None
        assert total is not None
        return total

    @classmethod
    def _read(cls, place: Place) -> SufficientStatistics:
        if (text := saved_text(place)) is None:
            raise InputError(f"There are no saved statistics at {place}.{'' if place.exists() else place.hint()}")
        whole = document.parse(text, str(place), document.STATISTICS)
        with document.reading(str(place)):
            if fingerprint(content := whole["content"]) != whole["checksum"]:
                raise ValueError("its checksum is wrong")
            roles = Roles(**{name: value for name, value in content["roles"].items() if name != "robust"})  # never true
            roles = replace(roles, features=tuple(roles.features), categorical=tuple(roles.categorical), reference=())
            sums = saved.decode(roles, content["sums"], base64.b64decode(content["arrays"]))
            features = document.features_from(content["features"])
            return cls(sums, features, content["seed"], content["fromArrays"], frozenset(content["ids"]))


def _places(place: Place) -> list[Place]:
    if not place.is_glob():
        return [place]
    if not (found := saved_under(place)):
        raise InputError(f"No saved statistics match {place}.")
    return found


def differences(one: Mapping[str, Any], other: Mapping[str, Any], here: str, there: str) -> str:
    """Clauses that name each value of `one` that the `other` does not share."""

    def clause(name: str, mine: Any, theirs: Any) -> str:
        if not isinstance(mine, list) or not isinstance(theirs, list):
            shown = ["unset" if value is None else f"{value!r:.200}" for value in (mine, theirs)]
            return f"{name} is {shown[0]} {here} and {shown[1]} {there}"
        sides = ((set(mine) - set(theirs), here), (set(theirs) - set(mine), there))
        alone = [f"{', '.join(map(repr, sorted(names)[:5]))} only {where}" for names, where in sides if names]
        return f"of {name}, there is {' and '.join(alone)}" if alone else f"{name} are in another order"

    return "; ".join(clause(name, value, other[name]) for name, value in one.items() if value != other[name])


def _respelled(one: Sums, other: Sums) -> str:
    """A column that was whole numbers one day and fractions the next would have each level twice, as 2 and as 2.0."""
    for column in one.levels.keys() & other.levels.keys():
        mine, theirs = list(one.levels[column]), other.levels[column]
        finder = LevelFinder(mine)
        for level in theirs if theirs.keys().isdisjoint(mine) else ():
            if (code := finder.code(level)) != UNSEEN and mine[code].strip(PADDING) != level.strip(PADDING):
                return f"{column!r} has changed its type, and its level {mine[code]!r} has become {level!r}"
    return ""
