"""The paper's simulations: error against the sketch's size, and against the pilot's share."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from jobs import Array
from jobs.paper import data, figures
from jobs.paper.methods import METHODS, fit_method
from jobs.paper.repeats import Cell, Figures, Runner, markdown
from spark_enet import ArraySource, SubsampledElasticNetCV

CASES = (1, 2, 3, 4)
TOTAL = 5000


@dataclass(frozen=True)
class Grid:
    rows: int
    sizes: tuple[int, ...]
    shares: tuple[float, ...]


GRIDS = {
    "paper": Grid(
        100_000,
        (*range(1000, 2000, 100), *range(2000, 10_001, 1000)),
        (*(k / 50 for k in range(1, 11)), 0.3, 0.4, 0.5),
    ),
    "coarse": Grid(100_000, (1000, 2000, 3000, 5000, 10_000), (0.02, 0.06, 0.1, 0.14, 0.2, 0.3, 0.5)),
    "quick": Grid(20_000, (1000, 5000), (0.1, 0.5)),
}


@cache
def penalty(case: int, rows: int) -> dict[str, float]:
    """Five-fold cross-validation on 500 rows, over the paper's grid."""
    table = data.case(case, rows)
    tuner = SubsampledElasticNetCV.as_published(
        method="exact", regParams=np.exp(np.arange(-3, 11)), elasticNetParams=np.arange(1, 10) / 10
    )
    model = tuner.fit(ArraySource(table.x[:500], table.y[:500]))
    return {"regParam": model.getRegParam(), "elasticNetParam": model.getElasticNetParam()}


@cache
def full_fit(case: int, rows: int) -> Array:
    return fit_method("full", data.case(case, rows).source, **penalty(case, rows)).coefficients.toArray()


def simulation(seed: int, case: int, rows: int, method: str, pilot: int, sketch: int) -> Figures:
    table, full = data.case(case, rows), full_fit(case, rows)
    model = fit_method(method, table.source, pilotSize=pilot, sketchSize=sketch, seed=seed, **penalty(case, rows))
    beta, [(x, y)] = model.coefficients.toArray(), table.tests
    return {"MSE": np.sum((beta - full) ** 2), "Re": np.sum((x @ beta - y) ** 2) / np.sum((x @ full - y) ** 2) - 1}


def against_size(runner: Runner, output: Path, repeats: int, grid: Grid) -> str:
    rows, sizes = grid.rows, grid.sizes
    keys = [(case, method, size) for case in CASES for method in METHODS for size in sizes]
    cells = [Cell(simulation, (case, rows, method, 1000, size), repeats) for case, method, size in keys]
    found = dict(zip(keys, runner.run("cases", cells), strict=True))
    panels = {f"case {c}": {method: [found[c, method, size] for size in sizes] for method in METHODS} for c in CASES}
    figures.panels(output / "mse.png", panels, sizes, "C", "MSE")
    figures.panels(output / "re.png", panels, sizes, "C", "Re")
    chosen = [
        [case, f"e^{np.log(penalty(case, rows)['regParam']):.0f}", f"{penalty(case, rows)['elasticNetParam']:g}"]
        for case in CASES
    ]
    parts = [markdown(["case", "lambda", "eta"], chosen)]
    for figure in ("MSE", "Re"):
        lines = [[c, size, *(found[c, m, size].text(figure) for m in METHODS)] for c in CASES for size in sizes]
        parts.append(f"{figure}:\n\n{markdown(['case', 'C', *METHODS], lines)}")
    return f"## Cases 1 to 4 (N = {rows:,}, {repeats} repeats)\n\n" + "\n\n".join(parts)


def against_share(runner: Runner, output: Path, repeats: int, grid: Grid) -> str:
    rows, shares = grid.rows, grid.shares

    def cell(case: int, method: str, share: float) -> Cell:
        pilot = round(share * TOTAL)
        sizes = (pilot, TOTAL - pilot) if method in ("corrected", "POSP") else (1000, TOTAL)  # these two fit no pilot
        return Cell(simulation, (case, rows, method, *sizes), repeats)

    keys = [(case, method, share) for case in CASES for method in METHODS for share in shares]
    found = dict(zip(keys, runner.run("split", [cell(*key) for key in keys]), strict=True))
    panels = {f"case {c}": {method: [found[c, method, s] for s in shares] for method in METHODS} for c in CASES}
    figures.panels(output / "split.png", panels, shares, "C0 / (C0 + C)", "MSE")
    lines = [[c, share, *(found[c, m, share].text("MSE") for m in METHODS)] for c in CASES for share in shares]
    best = [[c, *(min(shares, key=lambda s: found[c, m, s].mean("MSE")) for m in METHODS[:2])] for c in CASES]
    return (
        f"## The split at C0 + C = {TOTAL:,} ({repeats} repeats)\n\nThe share with the least MSE:\n\n"
        f"{markdown(['case', *METHODS[:2]], best)}\n\n{markdown(['case', 'share', *METHODS], lines)}"
    )
