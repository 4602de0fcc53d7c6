"""From a fit's settings and the table's width, to the method and the sizes of the samples."""

from dataclasses import replace

from spark_enet.core.problems.choice import moments_suffice
from spark_enet.limits import check_width
from spark_enet.pipeline.settings.settings import Settings, Strategy
from spark_enet.sources.base import Source


def strategy_for(source: Source, settings: Settings) -> Strategy:
    """Until their levels are known, categorical columns count as one feature each.

    "auto" promises the full fit's answer, so it never samples least squares. A sample's coefficient is off by about
    sqrt(N p / (C0 C)) of its standard errors, and samples large enough to make that a tenth cost more than the one
    scan that gives the exact fit.
    """
    width, stored = source.columns.features.width, source.density.stored
    check_width(width, sparse=stored < width)
    settings = settings.for_columns(source.columns)
    if not width or (settings.method == "auto" and moments_suffice(settings.objective)):
        return replace(replace(settings, method="exact").strategy(width, stored), may_round=settings.method == "auto")
    if settings.method != "auto":
        return settings.strategy(width, stored)
    strategy = replace(settings, method="posp").strategy(width, stored)
    if strategy.reason:
        return strategy
    loss = settings.objective.family.loss_name
    why = f"no single scan minimises the {loss}, so a sample is refined until it is within tol"
    return replace(strategy, reason=f"method='auto' chose 'posp': {why}.", refines_to_tol=True)
