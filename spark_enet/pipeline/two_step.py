"""The paper's Algorithm 2. `two_steps` has its stages, one a line, and `scan_table` says when they are needed.

"The paper" is "Optimal Subsampling for Large Scale Elastic-Net Regression", by Hang Yu, Zhenxing Dou, Zhiwei Chen and
Xiaomeng Yan. For a row's probability read `core/sampling/posp.py`, and for error bars `Estimate.errors`.
"""

from collections.abc import Callable
from dataclasses import replace

from spark_enet.errors import SketchWarning
from spark_enet.pipeline.exact import by_qr_if_needed, every_row, exact_scan, whole_table
from spark_enet.pipeline.findings import Findings, PilotRecord
from spark_enet.pipeline.prepare.survey import survey
from spark_enet.pipeline.report.fits import report
from spark_enet.pipeline.sample.broadcast import optimal_scan, uniform_scan
from spark_enet.pipeline.sample.drawing import score_and_sample
from spark_enet.pipeline.sample.pilot import Pilot, draw_pilot, known_rows, second_pilot, surveyed_pilot
from spark_enet.pipeline.sample.pilot_check import needs_a_better_pilot
from spark_enet.pipeline.sample.pilot_fit import fit_pilot
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.settings import Settings, Strategy, strategy_for
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.results.fit import Fit
from spark_enet.sources.base import Source

MOST_SKETCHES = 8  # least squares never needs more than two


def fit(source: Source, settings: Settings, grid: Grid) -> list[Fit]:
    """A fit for each penalty that the grid chooses, all from the same scans.

    A least-squares sketch that proves too poor gives way to the exact fit, which is one more scan.
    """
    scanner = Scanner(source, grid.folds, settings.objective.family)
    findings = by_qr_if_needed(scanner, scan_table(scanner, settings, grid), grid)
    fits = solve(scanner, findings, grid)
    if findings.strategy.passes.are_limited or not any(map(_has_a_poor_sketch, fits)):
        return fits
    findings = replace(findings, problem=every_row(scanner, findings.strategy).problem)
    return solve(scanner, by_qr_if_needed(scanner, findings, grid), grid)


def _has_a_poor_sketch(found: Fit) -> bool:
    """`report/advice.py` judges that. Any other loss has already checked itself, in `SmoothProblem`."""
    return any(isinstance(warning, SketchWarning) for warning in found.warnings)


def solve(scanner: Scanner, findings: Findings, grid: Grid) -> list[Fit]:
    """Choose the penalties, fit them to what was found, and report."""
    choice = grid.choose(scanner, findings)
    with scanner.stage("fit"):  # the end of step 2: Newton on the weighted sketch
        estimates = findings.problem.estimates(choice.strengths, findings.strategy.passes)
    return report(scanner, findings, estimates, choice)


def scan_table(scanner: Scanner, settings: Settings, grid: Grid) -> Findings:
    """Learn what the fit needs: a sketch, or every row's sums if the method is exact or the table is small."""
    strategy = strategy_for(scanner.source, settings)
    surveyed = survey(scanner, strategy)
    strategy = strategy_for(scanner.source, settings)  # now that the features are known
    if strategy.settings.method == "exact":
        return exact_scan(scanner, strategy, grid)
    if surveyed:
        return from_a_good_pilot(scanner, strategy, grid, lambda: surveyed_pilot(scanner, strategy, surveyed))
    rows = known_rows(scanner, strategy)
    if rows is not None and rows <= strategy.whole_size:
        return whole_table(scanner, strategy)
    if rows and strategy.settings.method == "uniform":
        return score_and_sample(scanner, strategy, uniform_scan(scanner, strategy, rows), PilotRecord())
    return from_a_good_pilot(scanner, strategy, grid, lambda: draw_pilot(scanner, strategy, rows))


def from_a_good_pilot(scanner: Scanner, strategy: Strategy, grid: Grid, draw: Callable[[], Pilot]) -> Findings:
    """Take the two steps. For as long as the pilot proves poor, take them again, with the sketch as the pilot."""
    findings = two_steps(scanner, strategy, grid, draw)
    for _ in range(MOST_SKETCHES - 1):
        if not needs_a_better_pilot(scanner, findings, grid):
            break
        pilots = [second_pilot(scanner, findings)]
        del findings  # the pilot is handed over, so that the new sketch can have the old one's memory
        findings = replace(two_steps(scanner, strategy, grid, pilots.pop), rescanned=True)
    return findings


def two_steps(scanner: Scanner, strategy: Strategy, grid: Grid, draw: Callable[[], Pilot]) -> Findings:
    """Fit a pilot, and draw the sketch by the scores that it gives.

    By default the paper's score is mixed with two others: see `Settings.shares`.
    """
    pilot = draw()  # step 1: C0 rows, uniformly,
    if pilot.table_rows <= strategy.whole_size and not pilot.parts:
        return whole_table(scanner, strategy, pilot.rows if pilot.complete else None)
    pilot_fit = fit_pilot(scanner, strategy, pilot, grid)  # their estimate b0,
    job = optimal_scan(scanner, strategy, pilot, pilot_fit)  # and the scores |x b0 - y| ||M^-1 x||
    record = pilot_fit.record(pilot)
    del pilot, pilot_fit  # the sketch needs their memory
    return score_and_sample(scanner, strategy, job, record)  # step 2: C rows, by score over the normalizer
