"""What a fit did, and how close it is to the full-data fit."""

from collections.abc import Callable
from typing import Any, TypeVar, cast
from warnings import warn

import numpy as np
from scipy.special import stdtr

from spark_enet.core.data.matrices import Array
from spark_enet.errors import AccuracyWarning, BlindSketchWarning, ConvergenceWarning, SparkEnetError
from spark_enet.ml.evaluation import Evaluation, Measurement
from spark_enet.ml.prediction import Predictor
from spark_enet.results import display
from spark_enet.results.diagnostics import Diagnostics, Quality
from spark_enet.results.fit import Fit, Tuning
from spark_enet.results.sketch import Sketch

BLUNTED = 1.2  # turns p = 0.02 into p = 0.05

T = TypeVar("T")


def _figure(read: Callable[[Diagnostics], T], doc: str) -> T:
    """A read-only property. Type checkers are told the type of its value."""
    return cast(T, property(lambda summary: read(summary._fit.diagnostics), doc=doc))


class FitSummary(Measurement):
    """The figures that a fit gives with no further scan."""

    def __init__(self, predictor: Predictor, fit: Fit, dataset: Any) -> None:
        super().__init__(predictor, dataset)
        self._fit = fit

    numInstances = _figure(lambda found: found.table.rows, "Rows that the fit saw, less those skipped.")
    numSkipped = _figure(lambda found: found.table.skipped_rows, "Rows left out by handleInvalid.")
    skippedBy = _figure(
        lambda found: found.table.skipped_by, "The values that rows were skipped for, counted by column."
    )
    numFilled = _figure(lambda found: sum(found.table.filled.values()), "Values that handleInvalid='impute' filled.")
    filledBy = _figure(lambda found: found.table.filled, "The same by column.")
    badValuesBy = _figure(
        lambda found: found.table.bad_values, "The cells that --bad-values missing took for missing, counted by column."
    )
    leftOutColumns = _figure(
        lambda found: found.table.left_out, "The input's columns that the command line did not use."
    )
    quality = _figure(
        lambda found: found.quality,
        "`rmse`, `r2` and any mean `deviance` on the training rows, with no further scan, and whether `estimated`.",
    )
    heldOutQuality = _figure(lambda found: found.held_out, "The same by cross-validation, for a tuned model.")
    weightSum = _figure(lambda found: found.table.weight_sum, "The total weight.")
    method = _figure(lambda found: found.sampling.method, "The method that was used.")
    exact = _figure(lambda found: found.sampling.exact, "Whether every row was fitted.")
    corrected = _figure(lambda found: found.sampling.corrected, "Whether the exact gradient was used.")
    pilotSize = _figure(lambda found: found.sampling.pilot_size, "Draws in the pilot.")
    sketchSize = _figure(lambda found: found.sampling.sketch_size, "Draws in the sketch.")
    numCandidates = _figure(
        lambda found: found.sampling.candidates, "Rows that the executors emitted, before thinning."
    )
    normalizer = _figure(lambda found: found.sampling.normalizer, "S, the exact sum of the scores over all rows.")
    pilotIterations = _figure(lambda found: found.sampling.pilot_steps, "Newton steps of the pilot's fit.")
    totalIterations = _figure(lambda found: found.solver.newton_steps, "Newton steps of the final fit.")
    converged = _figure(lambda found: found.solver.converged, "Whether the final fit met tol.")
    objective = _figure(
        lambda found: found.solver.objective,
        "The full table's objective: exact if dualityGap or gradientNorm is given.",
    )
    excessLoss = _figure(lambda found: found.solver.excess_loss, "The estimated objective - optimum.")
    relativeExcessLoss = _figure(
        lambda found: found.solver.relative_excess_loss, "excessLoss as a share of the objective."
    )
    dualityGap = _figure(
        lambda found: found.solver.duality_gap,
        "A certified bound on objective - optimum, for penalised exact or refined fits.",
    )
    gradientNorm = _figure(
        lambda found: found.solver.gradient_norm, "The exact standardized gradient's norm, for exact or refined fits."
    )
    refinePasses = _figure(lambda found: found.solver.refine_passes, "Refinement scans that were made.")
    numScans = _figure(
        lambda found: found.reading.scans, "Passes over the whole table. A count that metadata answers is none."
    )
    numPasses = _figure(lambda found: found.reading.passes, "numScans plus the share of the table that the pilot read.")
    driverBytes = _figure(lambda found: found.reading.driver_bytes, "Bytes that the executors sent to the driver.")
    stageSeconds = _figure(lambda found: found.reading.seconds, "Seconds by stage.")
    reader = _figure(
        lambda found: found.reading.reader, "What read the rows: 'direct' (pyarrow), 'spark', 'arrays' or 'statistics'."
    )
    readerReason = _figure(lambda found: found.reading.reader_reason, "Why a DataFrame was not read directly.")
    tableVersion = _figure(
        lambda found: found.reading.table_version, "The version of the Delta table that a DeltaSource read."
    )
    numFilesRead = _figure(
        lambda found: found.reading.files_read, "The files that the direct reader read, or None for any other reader."
    )
    numFilesReused = _figure(
        lambda found: found.reading.files_reused, "The files whose stored statistics spared reading them."
    )
    warnings = _figure(lambda found: found.warnings, "The warnings that the fit gave.")
    notes = _figure(lambda found: found.notes, "Remarks that are no cause for concern.")

    featureStandardDeviations = _figure(lambda found: found.table.feature_sds, "Over the whole table.")
    probabilityPercentiles = _figure(
        lambda found: found.sampling.probability_percentiles, "Of N pi over the drawn rows, from 0 to 100."
    )

    @property
    def objectiveHistory(self) -> list[float]:
        """The objective after each refinement pass, or else just once."""
        return self._fit.diagnostics.solver.objective_history

    @property
    def doubts(self) -> list[str]:
        """The warnings under which excessLoss is not to be trusted. A loaded model has only `warnings`."""
        return [str(each) for each in self._fit.warnings if isinstance(each, BlindSketchWarning | ConvergenceWarning)]

    def largestEffects(self, count: int, *, bySize: bool = False) -> list[int]:
        """The positions of the features with the largest effect per standard deviation; in order, or `bySize`."""
        return display.largest(self._fit, count, by_size=bySize)

    @property
    def tuning(self) -> Tuning | None:
        """The curve and the coefficient path, from SubsampledElasticNetCV."""
        return self._fit.tuning

    @property
    def sketch(self) -> Sketch:
        if self._fit.sketch is None:
            raise SparkEnetError(
                "This model has no sketch: method='exact' draws none, and a saved model does not hold its sketch "
                "(keep that with summary.sketch.save)."
            )
        return self._fit.sketch

    @property
    def samplingStandardErrors(self) -> list[float]:
        """How far each coefficient may be from the full-data fit's."""
        return self._fit.errors().sampling[:-1].tolist()

    @property
    def interceptSamplingStandardError(self) -> float:
        return float(self._fit.errors().sampling[-1])

    @property
    def coefficientStandardErrors(self) -> list[float]:
        """Spark's, with the sampling variance added. The intercept's, if there is one, comes last."""
        total = self._fit.errors().total
        if total is None and not self._fit.strength.reg_param * self._fit.strength.elastic_net_param:
            raise SparkEnetError(
                "There are no standard errors for this model. A Huber fit has none if its scale is zero, as when most "
                "labels have one value. Above 10,000 features, they need all but 3,000 of those to be the levels of "
                "one column. And Spark's l-bfgs solver gives none."
            )
        if total is None:
            raise SparkEnetError(
                "Standard errors, t-values and p-values do not hold under an L1 penalty: set elasticNetParam=0. "
                "samplingStandardErrors gives the distance from the full-data fit under any penalty."
            )
        self._warn_if_blunted(total)
        return total[: None if self._predictor.objective.fit_intercept else -1].tolist()

    def _warn_if_blunted(self, total: Array) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = total / np.sqrt(np.maximum(total**2 - self._fit.errors().sampling ** 2, 0.0))
        # Where the fit has no residual, both errors are rounding and there is nothing to blunt.
        ratios = np.where(np.isfinite(ratios), ratios, 1.0)
        if ratios.max() > BLUNTED and self.relativeExcessLoss > 0:
            name = [*self._fit.model.feature_names, "(intercept)"][int(np.argmax(ratios))]
            message = (
                f"Sampling makes these standard errors up to {ratios.max():.1f} times those of the fit on every row "
                f"(for {name!r}), so t-values are smaller and p-values larger than they need be. Use method='exact', "
                "or refinePasses=3."
            )
            warn(AccuracyWarning(message), stacklevel=3)

    @property
    def tValues(self) -> list[float]:
        errors = self.coefficientStandardErrors
        estimates = np.append(self._fit.model.coefficients, self._fit.model.intercept)[: len(errors)]
        with np.errstate(divide="ignore", invalid="ignore"):
            return (estimates / errors).tolist()

    @property
    def pValues(self) -> list[float]:
        """By Student's distribution; or by the normal one, if the dispersion is not estimated."""
        freedom = np.inf if self._dispersion_is_known else self.degreesOfFreedom
        return (2.0 * stdtr(freedom, -np.abs(self.tValues))).tolist()

    @property
    def _dispersion_is_known(self) -> bool:
        return self._family.dispersion is not None

    def toText(self, verbose: bool = True) -> str:
        """What printing gives. Unless `verbose`, it leaves out the solver, the cost and the reader."""
        return display.as_text(self._fit, self.labelCol, self._predictor.objective.family, verbose=verbose)

    def __repr__(self) -> str:
        return self.toText()

    def toHTML(self, maxFeatures: int = display.MOST_ROWS, between: str = "") -> str:
        """The overview, any HTML of the caller's, the coefficient table, and how it was fitted."""
        return display.as_html(self._fit, self.labelCol, self._predictor.objective.family, maxFeatures, between)

    _repr_html_ = toHTML


class TrainingSummary(FitSummary, Evaluation):
    """Printing it gives a coefficient table. Only the metrics that it inherits, such as r2, scan the table again."""

    @property
    def _quality_from_sums(self) -> Quality | None:
        """A fit that spared itself the rows does not scan them for what the sums give."""
        return self.quality if self.reader == "statistics" or self.numFilesReused else None

    @property
    def meanSquaredError(self) -> float:
        return super().meanSquaredError if (quality := self._quality_from_sums) is None else quality.rmse**2

    @property
    def r2(self) -> float:
        if (quality := self._quality_from_sums) is None:
            return super().r2
        return np.nan if quality.r2 is None else quality.r2
