"""What a user should be told about a fit."""

from collections.abc import Iterator, Sequence
from math import ceil, log10
from typing import Any

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.families.family import Family
from spark_enet.core.gram.forms import gram_nanoseconds
from spark_enet.core.gram.sparse import OPEN, SparseGram
from spark_enet.core.linalg import Factor
from spark_enet.core.problems.choice import moments_suffice
from spark_enet.core.problems.estimate import Estimate
from spark_enet.core.problems.problem import Problem
from spark_enet.core.problems.statistics import ExactStatistics
from spark_enet.core.streams import stream
from spark_enet.errors import AccuracyWarning, BlindSketchWarning, ConvergenceWarning, SketchWarning, by_column
from spark_enet.pipeline.findings import Findings
from spark_enet.results.diagnostics import Diagnostics, TableRecord
from spark_enet.results.encoding import Features
from spark_enet.sources.base import Source
from spark_enet.sources.columns.validation import Tally

TRUSTED_EXCESS = 0.01  # of the objective. Above it, a default least-squares fit takes one more scan.
UNSET_PASSES = "Raise sketchSize; or leave refinePasses unset, and the fit takes the scans that it needs."
LEAST_ROWS_A_COEFFICIENT = 3  # with fewer, the estimate of the error is itself not to be trusted
FEWEST_DIGITS = 6
FEWEST_DIGITS_BY_QR = 7  # the estimate of those digits is the less cautious
MANY_SKIPPED = 0.2
MOST_NAMED = 8
FEWEST_FOR_CLASSES = 20  # rows
CHEAP_GRAM_NANOSECONDS = 500  # a row: about 110 dense features, or ten numbers and a few categorical columns
LARGE_SAMPLES = 0.2  # of the table
MANY_COEFFICIENTS = 0.1  # a row
STRONG_RIDGE = 0.3  # beside a standardized feature's variance of 1
NOTABLE_LOSS_OF_R2 = 0.01


def warnings(found: Diagnostics, features: Features, findings: Findings, estimate: Estimate) -> Iterator[Warning]:
    """Whatever may make the model, or its error bars, other than the user expects."""
    problem, objective = findings.problem, findings.problem.objective
    free = estimate.penalty.free(estimate.theta) & estimate.scaling.used
    yield from _many_skipped(found.table, features)
    if not found.solver.converged:
        yield ConvergenceWarning(
            f"The solver had not converged to tol={objective.tol:g} after maxIter={objective.max_iter} steps. "
            "Raise maxIter, or leave it unset."
        )
    if is_separated := bool(len(estimate.separating)):
        yield _separation([features.names[at] for at in estimate.separating])
    has_checked_itself = not findings.strategy.passes.are_limited and not moments_suffice(objective)
    if not found.sampling.exact and not has_checked_itself:
        if not is_separated:  # or the loss may be nearly zero, and an excess as a share of it means nothing
            yield from _sketch_too_small(found, int(free.sum()))
        yield from _missed_columns(found, features, problem.missed_columns(), free)
    if not estimate.penalty.has_l1:
        yield from _collinear(found, features, problem, estimate.penalty.l2, free)
    yield from _constant_column(features, problem)


def _separation(names: Sequence[str]) -> Warning:
    listed = ", ".join(map(repr, names[:MOST_NAMED])) + f" and {len(names) - MOST_NAMED:,} more" * (
        len(names) > MOST_NAMED
    )
    return AccuracyWarning(
        f"Some rows are separated from the others by {listed}: their labels can be fitted perfectly, so the best "
        "coefficients are infinite. These are merely large, and their standard errors mean nothing. Set regParam "
        "(--reg-param) above 0, or group the rare levels."
    )


def _many_skipped(table: TableRecord, features: Features) -> Iterator[Warning]:
    share = table.skipped_rows / (table.skipped_rows + table.rows)
    if share < MANY_SKIPPED:
        return
    message = (
        f"{table.skipped_rows:,} rows were skipped, which is {share:.0%}, and the rest may not be typical. The "
        f"missing or infinite values are in {by_column(table.skipped_by)}."
    )
    if not features.fills and not table.skipped_by.keys().isdisjoint(features.columns):
        message += " Leave those columns out (--exclude), or set handleInvalid='impute' (--handle-invalid impute)."
    yield AccuracyWarning(message)


def _missed_columns(found: Diagnostics, features: Features, missed: Array, free: Array) -> Iterator[Warning]:
    """A sketch cannot estimate its error in what it has not seen."""
    if found.sampling.corrected:  # exact gradients vouch for the label, and for the zeros
        missed = missed[np.append(free, False)[missed]]
    if len(missed) and not found.solver.refine_passes:
        name = features.describe(int(missed[0])) if missed[0] < features.width else "the label"
        yield BlindSketchWarning(
            f"The sketch holds under a fifth of the variance of {len(missed)} column(s), first {name}: it has "
            f"missed rare or extreme rows, and its error bars cannot show that. {UNSET_PASSES}"
        )


def _collinear(
    found: Diagnostics, features: Features, problem: Problem[Any], ridge: Array, free: Array
) -> Iterator[Warning]:
    if isinstance(problem.gram, SparseGram):
        yield from _open_levels(problem.gram, ridge, features, problem.table_scaling.sd)
    elif found.sampling.exact or not ridge.any():
        whole_groups = len(features.levels) - len(features.reference)
        yield from _ill_posed(problem.gram.factor_numbers(ridge, free), problem.statistics.uses_qr, whole_groups)


def _constant_column(features: Features, problem: Problem[Any]) -> Iterator[Warning]:
    scaling = problem.table_scaling
    ignored = np.flatnonzero(~scaling.used & (scaling.origin != problem.statistics.table.feature_mean))
    if len(ignored):
        yield AccuracyWarning(
            f"Column {features.describe(int(ignored[0]))} is constant and gets a zero coefficient, as in Spark, so "
            "it does not act as an intercept. Set fitIntercept=True."
        )


def capped_labels(tally: Tally, family: Family) -> Iterator[Warning]:
    if tally.capped:
        yield AccuracyWarning(
            f"{tally.capped:,} label(s) beyond {family.largest_label:g} in size were counted as that large. The "
            "coefficients are not affected, but the objective and the RMSE are understated."
        )


def _open_levels(loss: SparseGram, ridge: Array, features: Features, sd: Array) -> Iterator[Warning]:
    """For a sparse Gram matrix, whose rank is not known: whether a random vector has a part in its null space."""
    if numbers := list(_ill_posed(loss.factor_numbers(ridge), False, 0)):
        yield from numbers
        return
    vector = stream(0, "null").standard_normal(features.width)
    for column, span in ({} if features.vector else features.spans()).items():
        if column in features.levels and column not in features.reference and sd[span].any():  # expected to be null
            vector[span] -= sd[span] * (sd[span] @ vector[span]) / (sd[span] @ sd[span])
    null = np.abs(loss.factor(ridge).null_part(vector))
    if null.max() > 1000 * OPEN:
        yield AccuracyWarning(
            f"The features are collinear, as when levels occur only together, so some coefficients are not unique: "
            f"among them, that of {features.names[int(np.argmax(null))]!r}. The predictions for these rows hold. Set "
            "regParam above 0."
        )


def _ill_posed(hessian: Factor, by_qr: bool, categories: int) -> Iterator[Warning]:
    """A Gram matrix loses log10(condition number) of the 16 digits, and QR loses half as many."""
    digits = 16 - ceil(log10(hessian.condition) / (2 if by_qr else 1))
    if hessian.nullity > categories:  # each one-hot group adds up to the intercept, as expected
        yield AccuracyWarning(
            f"The features are collinear to within rounding (rank {hessian.rank} of {hessian.rank + hessian.nullity}), "
            "so some coefficients are not unique: these are the shortest that fit. Drop the redundant columns, centre "
            "any that are raised to a power, or set regParam (--reg-param) above 0."
        )
    elif digits < (FEWEST_DIGITS_BY_QR if by_qr else FEWEST_DIGITS):
        yield AccuracyWarning(
            f"The features are ill-conditioned (condition number {hessian.condition:.0e}), so coefficients may have as "
            f"few as {max(0, digits)} correct digits. Centre any that are raised to a power, or set regParam above 0."
        )


def _sketch_too_small(found: Diagnostics, coefficients: int) -> Iterator[Warning]:
    size, excess = found.sampling.sketch_size, found.solver.relative_excess_loss
    too_small = f"The sketch of {size:,} rows is too small to trust"
    if not found.solver.refine_passes and size < LEAST_ROWS_A_COEFFICIENT * coefficients:
        yield BlindSketchWarning(f"{too_small}: there are {coefficients:,} coefficients to fit. {UNSET_PASSES}")
    elif excess > TRUSTED_EXCESS:
        yield SketchWarning(f"{too_small}: its objective is about {excess:.1%} above the full fit's. {UNSET_PASSES}")


def notes(found: Diagnostics, findings: Findings, source: Source) -> Iterator[str]:
    """What was done otherwise than the user may think, at no cost in accuracy."""
    width, strategy, statistics = source.columns.features.width, findings.strategy, findings.statistics
    has_every_row = isinstance(statistics, ExactStatistics) and statistics.rows is not None
    if findings.rescanned and findings.sampling and findings.sampling.pilot.follow_curvature:
        yield (
            "The pilot's estimate was far from the fit, as when events are rare or the table is sorted, so the table "
            "was sampled again with a better estimate. Accuracy is not affected."
        )
    elif findings.rescanned:
        yield (
            "The parts that the pilot read were not typical of the table, which may be sorted or unevenly split, so it "
            "was scanned again from a sample of all its rows. Accuracy is not affected."
        )
    if findings.float32:
        yield (
            "Rows were multiplied in float32, which is twice as fast. A check put every coefficient within a tenth of "
            "its standard error of the exact fit's. method='exact' keeps all the digits."
        )
    elif findings.float32 is not None:
        yield "Multiplying in float32 was too coarse, so the table was scanned again. method='exact' would save that."
    if statistics.uses_qr and not findings.is_sampled and not has_every_row:
        yield (
            "The features are so nearly collinear that their Gram matrix loses the digits that the fit needs, so one "
            "more scan fitted every row by QR. Centring them, or taking their differences, would save it."
        )
    if has_every_row and strategy.refines_to_tol:
        yield "The table is small, so it was fitted whole."
    elif strategy.reason:
        yield strategy.reason
    elif has_every_row and found.sampling.method != "exact":
        yield "The table is no larger than the sketch, so it was fitted whole."
    elif not found.sampling.exact and moments_suffice(strategy.settings.objective) and _exact_is_cheaper(found, source):
        yield (
            f"At {found.table.rows:,} rows of {width:,} features, method='exact' would have been about as cheap, or "
            "cheaper: it takes one scan and has no sampling error."
        )


def two_labels(tally: Tally, family: Family, source: Source) -> Iterator[str]:
    """Stored statistics do not keep the labels' values."""
    is_known = tally.used >= FEWEST_FOR_CLASSES and not source.how.files_reused
    if is_known and len(tally.label_values) == 2 and family.link.name == "identity":
        low, high = sorted(tally.label_values)
        way = "--family binomial" if (low, high) == (0, 1) else f"--family binomial --positive {high:g}"
        yield (
            f"The label holds only {low:g} and {high:g}. If those are two classes, logistic regression suits them "
            f"better than a straight line: use LogisticRegression, or {way} on the command line."
        )


def overfitting(found: Diagnostics, estimate: Estimate) -> Iterator[str]:
    """For a penalty that was not tuned, under the identity link.

    With k coefficients on n rows, generalized cross-validation puts the error on new rows at 1 / (1 - k / n)^2 times
    that on the training rows. A strong ridge makes k too high a count, and is taken as meant.
    """
    count, r2 = int(np.count_nonzero(estimate.parameters.coefficients)), found.quality.r2 if found.quality else None
    share = count / found.table.rows
    if (
        r2 is None
        or estimate.deviance is not None
        or share < MANY_COEFFICIENTS
        or np.median(estimate.penalty.l2) > STRONG_RIDGE
    ):
        return
    if share >= 0.9 or (1 - r2) / (1 - share) ** 2 - (1 - r2) >= NOTABLE_LOSS_OF_R2:
        yield (
            f"The model has {count:,} coefficients for {found.table.rows:,} rows, so it may be overfitted: on new "
            "rows, r2 is likely to be lower. Cross-validation (--cv, or SubsampledElasticNetCV) measures that, and "
            "chooses a penalty."
        )


def _exact_is_cheaper(found: Diagnostics, source: Source) -> bool:
    """Whether the Gram matrix costs little more than scoring does, or the samples are much of the table."""
    gram_cost = min(gram_nanoseconds(source.columns.features.width, source.density))
    sampled_rows = found.sampling.pilot_size + found.sampling.sketch_size
    return gram_cost <= CHEAP_GRAM_NANOSECONDS or sampled_rows >= LARGE_SAMPLES * found.table.rows
