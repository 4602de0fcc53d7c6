"""The sketch as a result: its rows and weights, saved, and refitted under another penalty without Spark."""

from __future__ import annotations

import warnings
import zipfile
import zlib
from dataclasses import asdict, astuple, dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.folds import WHOLE
from spark_enet.core.data.label_sample import LabelSample
from spark_enet.core.data.matrices import dense, is_dense
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.by_fold import fold_covariances
from spark_enet.core.model.objective import Objective, Strength
from spark_enet.core.model.penalty import Constraints
from spark_enet.core.problems.choice import family_of, problem_of
from spark_enet.core.problems.least_squares.sketched import SketchedLeastSquares
from spark_enet.core.problems.least_squares.surrogate import SHORT, Surrogate
from spark_enet.core.problems.problem import Problem
from spark_enet.core.problems.statistics import ExactStatistics, SampledStatistics
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.solvers.loss_sums import ExpansionPoint
from spark_enet.core.threads import small_solves
from spark_enet.errors import ConvergenceWarning, InputError
from spark_enet.results import document
from spark_enet.results.deprecated import SketchAliases
from spark_enet.results.encoding import Features
from spark_enet.results.local_model import LocalModel
from spark_enet.results.saved_expansion import loaded_expansion, saved_expansion
from spark_enet.store import documents

_ROWS, _MOMENTS = ("x", "y", "weight", "probability", "expected"), ("mean", "variance", "products", "probes")
_SAVED_APART = ("constraints", "one_hot", "family")  # of the objective: as an array, in the features, and as params


class _FormatOneLeastSquares(SketchedLeastSquares):
    """With the safeguards of format 1, so that such a sketch refits to the model that it was saved with."""

    @cached_property
    def surrogate(self) -> Surrogate:
        surrogate = Surrogate.of(self.statistics, self.scaling)
        assert surrogate.secants is not None
        weight, width = self.statistics.proximal_weight, self.statistics.table.width
        matters = weight * surrogate.uncorrected.factor(0.0, damp=True).condition >= 0.01
        directions = np.sqrt(weight) * np.eye(width, width if matters else 0)
        return replace(surrogate, gram=surrogate.corrected(surrogate.secants, SHORT), proximal_directions=directions)


@dataclass(frozen=True, eq=False, repr=False)
class Sketch(SketchAliases):
    """Drawn rows with the table's exact totals.

    `damping` is the weight of the correction's proximal term, or None without the correction. A sketch of format 1 has
    that term in every direction, `proximal_everywhere`. Any loss but least squares is corrected at the
    `expansion` point. `offset` and `exposure` are columns, as a `LocalModel` has them.
    """

    features: Features
    label: str
    objective: Objective
    strength: Strength
    draws: Draws
    table: Moments
    damping: float | None
    proximal_everywhere: bool = False
    expansion: ExpansionPoint | None = None
    offset: str | None = None
    exposure: str | None = None

    def __len__(self) -> int:
        return len(self.draws)

    def __repr__(self) -> str:
        return f"Sketch({len(self):,} of {self.table.rows:,} rows, {self.features.width:,} features)"

    def to_arrow(self) -> pa.Table:
        """The features, the label, `weight` and `probability`. Weighted sums over it estimate the table's sums.

        Any `offset` comes last; but under the identity link, it has been taken off the label. A name that a feature
        has taken gets an underscore in front.
        """
        rows, names = self.draws.rows, list(self.features.names)
        scalars = [(self.label, rows.y), ("weight", rows.weights), ("probability", self.draws.probability)]
        if rows.offset is not None:
            scalars.append(("offset", rows.offset))
        for name, _ in scalars:
            while name in names:
                name = "_" + name
            names.append(name)
        return pa.table([*np.ascontiguousarray(dense(rows.x.T)), *(values for _, values in scalars)], names=names)

    def to_pandas(self) -> Any:
        return self.to_arrow().to_pandas()

    def refit(self, regParam: float | None = None, elasticNetParam: float | None = None) -> LocalModel:
        """Fit under another penalty. The correction helps most near the penalty that the sketch was drawn for."""
        reg = self.strength.reg_param if regParam is None else regParam
        mix = self.strength.elastic_net_param if elasticNetParam is None else elasticNetParam
        if not (0 <= reg < np.inf and 0 <= mix <= 1):
            raise InputError(f"regParam must be at least 0 and elasticNetParam from 0 to 1, not {reg!r} and {mix!r}.")
        strength = Strength(reg, mix)
        with small_solves(self.features.width):
            problem = self._problem()
            if problem.loses_digits(strength):
                problem = problem_of(problem.statistics.with_qr(), self.objective)
            [minimum] = problem.path([strength])
            problem.require_converged(minimum)
            parameters = problem.in_data_units(minimum)
        if not minimum.converged:
            message = f"The refit had not converged after maxIter={self.objective.max_iter} steps."
            warnings.warn(ConvergenceWarning(message), stacklevel=2)
        link, intercept = self.objective.family.link.name, float(parameters.intercept)
        return LocalModel(self.features, parameters.coefficients, intercept, link, self.offset, self.exposure)

    def _problem(self) -> Problem[Any]:
        """The problem that the fit itself solved, but with no way to scan."""
        rows = self.draws.rows
        if len(rows) == self.table.rows and self.damping is None and (self.draws.expected == 1).all():
            return problem_of(ExactStatistics.of_rows(rows), self.objective)  # which may be too wide to sketch
        statistics = SampledStatistics(
            table=self.table,
            labels=LabelSample.all_of(rows),
            mean_offset=rows.offset_sum / self.table.weight,
            draws=self.draws,
            drawn_by_fold=fold_covariances(rows, None),
            corrected=self.damping is not None,
            proximal_weight=self.damping or 0.0,
            expansions={} if self.expansion is None else {WHOLE: self.expansion},
        )
        if self.proximal_everywhere and self.damping:
            return _FormatOneLeastSquares(statistics, self.objective)
        return problem_of(statistics, self.objective)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write one NumPy .npz file, on this machine or at a URI."""
        target, draws, table = documents.file_at(path), self.draws, self.table
        if target.exists() and not overwrite:
            raise InputError(f"{target} already exists. Choose another path, or pass overwrite=True.")
        objective = {name: value for name, value in vars(self.objective).items() if name not in _SAVED_APART}
        header: dict[str, Any] = {
            "class": document.SKETCH,
            "features": document.features_to(self.features),
            "label": self.label,
            "offset": self.offset,
            "exposure": self.exposure,
            "objective": objective | self.objective.family.params(),
            "strength": asdict(self.strength),
            "damping": self.damping,
            "guardEverywhere": self.proximal_everywhere,
            "replacement": draws.replacement,
            "rows": table.rows,
            "weight": table.weight,
        }
        rows = (draws.rows.x, draws.rows.y, draws.rows.weights, draws.probability, draws.expected)
        arrays: dict[str, Any] = dict(zip(_ROWS, rows, strict=True)) | {name: getattr(table, name) for name in _MOMENTS}
        if (constraints := self.objective.constraints) is not None:
            arrays["constraints"] = np.array(astuple(constraints))
        if self.expansion is not None:
            header["anchor"], of_expansion = saved_expansion(self.expansion)
            arrays |= of_expansion
        if draws.rows.offset is not None:
            arrays["offset"] = draws.rows.offset
        if not is_dense(x := draws.rows.x):
            arrays |= {"x": x.data, "indices": x.indices, "indptr": x.indptr}
        with documents.writing(target) as file:
            np.savez(file, header=np.frombuffer(document.dumps(header).encode(), dtype=np.uint8), **arrays)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Sketch:
        target = documents.file_at(path)
        if not target.is_file():
            raise InputError(f"There is no saved sketch at {target}.")
        with document.reading(str(target)):
            try:
                with documents.reading(target) as file, np.load(file, allow_pickle=False) as archive:
                    arrays = dict(archive)
            except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
                raise ValueError(error) from None
            text = arrays.pop("header").tobytes().decode()
        header = document.parse(text, str(target), document.SKETCH)
        with document.reading(str(target)):
            features = document.features_from(header["features"])
            x, y, w, probability, expected = (arrays[key] for key in _ROWS)
            if "indices" in arrays:
                x = sparse.csr_matrix((x, arrays["indices"], arrays["indptr"]), (len(y), features.width))
                x.check_format()
            constraints = expansion = None
            if "constraints" in arrays:  # a bound may be infinite
                constraints = Constraints(*arrays.pop("constraints").reshape(3, features.width))
            saved = header["objective"]
            epsilon, power = (document.typed(saved[name], float, name) for name in ("epsilon", "variancePower"))
            family = family_of(saved["loss"], epsilon, saved["family"], power)
            if "anchor" in arrays:
                expansion = loaded_expansion(header, arrays, features.width, family.for_labels(LabelSample(y, w)))
            offset = arrays["offset"].reshape(y.shape) if "offset" in arrays else None
            moments = [arrays[key] for key in _MOMENTS]
            shaped = x.shape == (len(y), features.width) and all(len(m) == features.width + 1 for m in moments)
            if not shaped or not all(np.isfinite(array).all() for array in arrays.values()):
                raise ValueError("its arrays do not fit together")
            replacement = document.typed(header["replacement"], bool, "replacement")
            return cls(
                features,
                document.typed(header["label"], str, "label"),
                document.record(
                    Objective, saved, constraints=constraints, one_hot=features.one_hot_spans(), family=family
                ),
                document.record(Strength, header["strength"]),
                Draws(Block(x, y, w, offset=offset), probability, expected, replacement),
                Moments(int(header["rows"]), float(header["weight"]), *moments),
                document.typed(header["damping"], float | None, "damping"),
                document.typed(header["guardEverywhere"], bool, "guardEverywhere"),
                expansion,
                *(document.typed(header[name], str | None, name) for name in ("offset", "exposure")),
            )
