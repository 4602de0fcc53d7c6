"""What each method would cost, which `method="auto"` chooses by. docs/performance.md has the model and its check."""

from dataclasses import replace

from spark_enet.core.folds import Folds
from spark_enet.core.matrices import Density
from spark_enet.core.moments import gram_nanoseconds
from spark_enet.limits import check_width
from spark_enet.pipeline.settings import Plan, Settings
from spark_enet.sources.base import Costs, Source

SCORE, SCORE_A_FOLD, SCORE_SPARSE = 3.0, 2.0, 40.0  # nanoseconds a value
A_ROW, A_SPARSE_ROW = 30.0, 300.0
FACTORS = 0.4  # times p^3: a sketch's Hessian is dense, where an exact fit of sparse rows has none
DRAWN, DRIVER_CORES = 8.0, 2  # a drawn value is copied and scored several times on the driver
PILOT_SHARE, PILOT_SECONDS = 0.07, 0.1
LONGEST = 1e15  # rows


def seconds(plan: Plan, width: int, rows: float, density: Density, costs: Costs, folds: int = 0) -> tuple[float, float]:
    """For `"exact"`, and for sampling."""
    stored, passes = density.stored, 1 + plan.settings.refine_passes
    is_sparse, levels_unknown = stored < width or density.light > 0, stored == width and density.light > 0
    read, (gram, sparse_gram) = costs.read * (stored + 1), gram_nanoseconds(width, density)
    if is_sparse:
        gram = sparse_gram if levels_unknown else min(gram, sparse_gram)
    score = A_SPARSE_ROW + stored * SCORE_SPARSE if is_sparse else A_ROW + stored * (SCORE + SCORE_A_FOLD * folds)
    scans = rows * (read * (passes + PILOT_SHARE) + score * passes) / costs.cores
    samples = (plan.pilot_size + plan.sketch_size) * (
        DRAWN * stored + gram / DRIVER_CORES
    ) + FACTORS * width**3 * is_sparse
    return rows * (read + gram) / costs.cores / 1e9, PILOT_SECONDS + (
        scans + samples + plan.sketch_size * stored * costs.send
    ) / 1e9


def planned(source: Source, settings: Settings, folds: Folds | None) -> Plan:
    """The plan, with a method for "auto". The table's size is asked for only where it could matter.

    Until their levels are known, categorical columns count as one feature each.
    """
    width, density = source.columns.features.width, source.density
    check_width(width, sparse=density.stored < width)
    settings = settings.for_columns(source.columns)
    if not width:
        return replace(settings, method="exact").plan(width)
    if settings.method != "auto":
        return settings.plan(width, density.stored)
    plan = replace(settings, method="posp").plan(width, density.stored)
    if plan.reason:
        return plan
    if settings.objective.huber:
        why = "no single scan gives the Huber fit, so a sample is refined until it is within tol"
        return replace(plan, reason=f"method='auto' chose 'posp': {why}.", refines_to_tol=True)
    costs, count = source.costs, folds.count if folds else 0
    exact, sampled = seconds(plan, width, LONGEST, density, costs, count)
    what = f"{width:,} {'columns' if source.columns.levels_unknown else 'features'}"
    why = f"at {what}, sampling this source saves nothing however long it is"
    if sampled < exact:
        exact, sampled = seconds(plan, width, rows := source.rows_guessed(), density, costs, count)
        why = (
            f"for about {rows:,.0f} rows of {what}, {density.stored:,.0f} of them stored, on "
            f"{costs.cores} cores, it put 'exact' at {exact:.2g} s and 'posp' at {sampled:.2g} s"
        )
    method = "posp" if sampled < exact else "exact"
    plan = replace(settings, method=method).plan(width, density.stored)
    return replace(plan, reason=f"method='auto' chose {method!r}: {why}.")
