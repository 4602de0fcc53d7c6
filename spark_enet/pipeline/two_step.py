"""The paper's Algorithm 2, a stage a line."""

from collections.abc import Callable
from dataclasses import replace

from spark_enet.pipeline.estimate import fit_sketch
from spark_enet.pipeline.iterating import fit_iterated, with_spread
from spark_enet.pipeline.plan.planning import planned
from spark_enet.pipeline.plan.settings import Plan, Settings
from spark_enet.pipeline.prepare.imputing import find_means
from spark_enet.pipeline.prepare.levels import find_levels
from spark_enet.pipeline.refine import refine
from spark_enet.pipeline.report.fits import report
from spark_enet.pipeline.sample.drawing import every_row, keep_digits, score_and_sample, whole_table
from spark_enet.pipeline.sample.pilot import Pilot, draw_pilot, known_rows, second_pilot
from spark_enet.pipeline.sample.pilot_check import is_typical
from spark_enet.pipeline.sample.pilot_fit import fit_pilot
from spark_enet.pipeline.sample.scoring import optimal_scoring, uniform_scoring
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.statistics import Statistics
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.results.fit import Fit
from spark_enet.sources.base import Source


def fit(source: Source, settings: Settings, grid: Grid) -> list[Fit]:
    """A fit for each penalty that the grid chooses, all from the same scans."""
    roles = replace(source.columns.roles, robust=settings.objective.huber is not None)
    scanner = Scanner(source.reading(replace(source.columns, roles=roles)), grid.folds)
    statistics = draw_sketch(scanner, settings, grid)
    quadratic = settings.objective.huber is None
    statistics = keep_digits(scanner, statistics, grid) if quadratic else with_spread(scanner, statistics)
    choice = grid.choose(scanner, statistics)
    if quadratic:  # step 2: Newton on the weighted sketch
        estimates = refine(scanner, statistics, fit_sketch(scanner, statistics, choice.strengths))
    else:
        estimates = fit_iterated(scanner, statistics, choice.strengths)
    return report(scanner, statistics, estimates, choice)


def draw_sketch(scanner: Scanner, settings: Settings, grid: Grid) -> Statistics:
    plan = planned(scanner.source, settings)
    if scanner.source.columns.roles.impute:
        find_means(scanner)
        plan = planned(scanner.source, settings)
    if plan.settings.method != "exact" and scanner.source.columns.levels_unknown:
        find_levels(scanner)
        plan = planned(scanner.source, settings)
    if plan.settings.method == "exact":
        return every_row(scanner, plan)
    if (rows := known_rows(scanner, plan)) is not None and rows <= plan.sketch_size:
        return whole_table(scanner, plan)
    if rows and plan.settings.method == "uniform":
        return score_and_sample(scanner, plan, uniform_scoring(plan, scanner.width, rows))
    first = two_steps(scanner, plan, grid, lambda: draw_pilot(scanner, plan, rows))
    if is_typical(scanner, first):
        return first
    second = two_steps(scanner, plan, grid, lambda: second_pilot(scanner, plan, first))
    return replace(second, sampling=replace(second.sampling, rescanned=True))


def two_steps(scanner: Scanner, plan: Plan, grid: Grid, draw: Callable[[], Pilot]) -> Statistics:
    pilot = draw()  # step 1: C0 rows, uniformly,
    if pilot.table_rows <= plan.sketch_size and not pilot.parts:
        return whole_table(scanner, plan, pilot.rows if pilot.complete else None)
    pilot_fit = fit_pilot(scanner, plan, pilot, grid)  # their estimate b0,
    scoring = optimal_scoring(scanner, plan, pilot, pilot_fit)  # and the scores |x b0 - y| ||M^-1 x||
    del pilot  # the sketch needs its memory
    return score_and_sample(scanner, plan, scoring)  # step 2: C rows, by score over the normalizer
