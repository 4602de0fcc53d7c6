"""The sketch as a result: its rows and weights, saved, and refitted under another penalty without Spark."""

from __future__ import annotations

import warnings
import zipfile
import zlib
from dataclasses import asdict, astuple, dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import dense, is_dense
from spark_enet.core.data.moments import Moments
from spark_enet.core.data.typical_labels import TypicalLabels
from spark_enet.core.gram.by_fold import covariance_of
from spark_enet.core.model.objective import Objective, Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.penalty import Constraints
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.sample_loss import ExpansionPoint, SampleLoss, cold_start, descend, fitted, ridge_of
from spark_enet.core.problems.surrogate import SHORT, Surrogate, corrected_loss
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.solvers.loss_sums import LossSums
from spark_enet.core.threads import small_solves
from spark_enet.errors import ConvergenceWarning, InputError
from spark_enet.results import document
from spark_enet.results.encoding import Features
from spark_enet.results.local_model import LocalModel
from spark_enet.store import local

_ROWS, _MOMENTS = ("x", "y", "weight", "probability", "expected"), ("mean", "variance", "products", "probes")


@dataclass(frozen=True, eq=False, repr=False)
class Sketch:
    """Drawn rows with the table's exact totals. `damping` is the correction's guard, or None without the correction.

    A sketch of format 1 has `guard_everywhere`, so that it refits to the model that it was saved with. The Huber
    loss is corrected at the `anchor`.
    """

    features: Features
    label: str
    objective: Objective
    strength: Strength
    draws: Draws
    table: Moments
    damping: float | None
    guard_everywhere: bool = False
    anchor: ExpansionPoint | None = None

    def __len__(self) -> int:
        return len(self.draws)

    def __repr__(self) -> str:
        return f"Sketch({len(self):,} of {self.table.rows:,} rows, {self.features.width:,} features)"

    def to_arrow(self) -> pa.Table:
        """The features, the label, `weight` and `probability`. Weighted sums over it estimate the table's sums.

        A name that a feature has taken gets an underscore in front.
        """
        rows, names = self.draws.rows, list(self.features.names)
        for name in (self.label, "weight", "probability"):
            while name in names:
                name = "_" + name
            names.append(name)
        return pa.table(
            [*np.ascontiguousarray(dense(rows.x.T)), rows.y, rows.weights, self.draws.probability], names=names
        )

    def to_pandas(self) -> Any:
        return self.to_arrow().to_pandas()

    def refit(self, regParam: float | None = None, elasticNetParam: float | None = None) -> LocalModel:
        """Fit under another penalty. The correction helps most near the penalty that the sketch was drawn for."""
        reg = self.strength.reg_param if regParam is None else regParam
        mix = self.strength.elastic_net_param if elasticNetParam is None else elasticNetParam
        if not (0 <= reg < np.inf and 0 <= mix <= 1):
            raise InputError(f"regParam must be at least 0 and elasticNetParam from 0 to 1, not {reg!r} and {mix!r}.")
        with small_solves(self.features.width):
            return self._refit(Strength(reg, mix))

    def _refit(self, strength: Strength) -> LocalModel:
        rows = self.draws.rows
        if len(rows) == self.table.rows and self.damping is None and (self.draws.expected == 1).all():
            surrogate = Surrogate.exact(covariance_of(rows), self.objective)  # which may be too wide to sketch
        else:
            surrogate = Surrogate.sketched(self.table, covariance_of(rows), self.objective, self.draws, self.damping)
        if self.objective.huber:
            return self._refit_iterated(surrogate, strength)
        if self.guard_everywhere and self.damping and surrogate.anchors:
            matters = self.damping * surrogate.plain.factor(0.0, damp=True).condition >= 0.01
            loss = corrected_loss(surrogate.plain, surrogate.scaling, self.table, surrogate.anchors, SHORT)
            surrogate = replace(
                surrogate, loss=loss, guard=np.sqrt(self.damping) * np.eye(rows.width, rows.width * matters)
            )
        if surrogate.plain.loses_digits(surrogate.scaling.penalty(strength), surrogate.scaling.used):
            # The totals have lost them too, so the rows are fitted alone.
            surrogate = Surrogate.sketched(
                self.table, covariance_of(rows, by_qr=True), self.objective, self.draws, None
            )
        [solution] = surrogate.fit([strength])
        self._warn_unless(solution.converged)
        return LocalModel.from_theta(self.features, surrogate.scaling, solution.theta)

    def _refit_iterated(self, squares: Surrogate, strength: Strength) -> LocalModel:
        typical, expansion = TypicalLabels.of(self.draws.rows.y, self.draws.rows.weights), self.anchor
        scaling = Scaling.of(typical.for_scaling(self.table), self.objective)
        ridge = ridge_of(squares, self.table) if expansion else None
        sample = SampleLoss(self.draws, scaling, typical.fence, expansion, ridge)
        start = sample.center if expansion else cold_start(squares, self.table, typical, strength)
        found = descend(sample, scaling, strength, start, warm=expansion is not None)
        self._warn_unless(found.converged)
        parameters = fitted(found, scaling, typical)
        return LocalModel(self.features, parameters.coefficients, float(parameters.intercept))

    def _warn_unless(self, converged: bool) -> None:
        if not converged:
            message = f"The refit had not converged after maxIter={self.objective.max_iter} steps."
            warnings.warn(ConvergenceWarning(message), stacklevel=4)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write one NumPy .npz file, on this machine's filesystem."""
        target, draws, table = local.as_path(path), self.draws, self.table
        if target.exists() and not overwrite:
            raise InputError(f"{target} already exists. Choose another path, or pass overwrite=True.")
        header: dict[str, Any] = {
            "class": document.SKETCH,
            "features": document.features_to(self.features),
            "label": self.label,
            "objective": {name: value for name, value in vars(self.objective).items() if name != "constraints"},
            "strength": asdict(self.strength),
            "damping": self.damping,
            "guardEverywhere": self.guard_everywhere,
            "replacement": draws.replacement,
            "rows": table.rows,
            "weight": table.weight,
        }
        rows = (draws.rows.x, draws.rows.y, draws.rows.weights, draws.probability, draws.expected)
        arrays: dict[str, Any] = dict(zip(_ROWS, rows, strict=True)) | {name: getattr(table, name) for name in _MOMENTS}
        if (constraints := self.objective.constraints) is not None:
            arrays["constraints"] = np.array(astuple(constraints))
        if self.anchor is not None:
            point, sums = self.anchor.parameters, self.anchor.sums
            header["anchor"] = [
                point.intercept,
                point.scale,
                sums.weight,
                sums.inliers,
                sums.value,
                sums.scale_derivative,
            ]
            arrays["anchor"] = np.array([np.append(point.coefficients, 0.0), sums.psi, sums.origin])
        if not is_dense(x := draws.rows.x):
            arrays |= {"x": x.data, "indices": x.indices, "indptr": x.indptr}
        with local.replacing(target) as draft, draft.open("wb") as file:
            np.savez(file, header=np.frombuffer(document.dumps(header).encode(), dtype=np.uint8), **arrays)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Sketch:
        target = local.as_path(path)
        if not target.is_file():
            raise InputError(f"There is no saved sketch at {target}.")
        with document.reading(str(target)):
            try:
                with target.open("rb") as file, np.load(file, allow_pickle=False) as archive:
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
            constraints = anchor = None
            if "constraints" in arrays:  # a bound may be infinite
                constraints = Constraints(*arrays.pop("constraints").reshape(3, features.width))
            if "anchor" in arrays:
                beta, psi, origin = arrays["anchor"].reshape(3, features.width + 1)
                intercept, scale, weight, inliers, value, on_scale = document.finite_vector(header["anchor"], 6)
                sums = LossSums(weight, inliers, value, on_scale, psi, origin)
                anchor = ExpansionPoint(Parameters(beta[:-1], intercept, scale), sums)
            moments = [arrays[key] for key in _MOMENTS]
            shaped = x.shape == (len(y), features.width) and all(len(m) == features.width + 1 for m in moments)
            if not shaped or not all(np.isfinite(array).all() for array in arrays.values()):
                raise ValueError("its arrays do not fit together")
            replacement = document.typed(header["replacement"], bool, "replacement")
            return cls(
                features,
                document.typed(header["label"], str, "label"),
                document.record(Objective, header["objective"], constraints=constraints),
                document.record(Strength, header["strength"]),
                Draws(Block(x, y, w), probability, expected, replacement),
                Moments(int(header["rows"]), float(header["weight"]), *moments),
                document.typed(header["damping"], float | None, "damping"),
                document.typed(header["guardEverywhere"], bool, "guardEverywhere"),
                anchor,
            )
