"""Measure how close the default fit comes to the full one: python -m jobs.accuracy"""

import argparse
import os
import sys
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from jobs.calibration.designs import DESIGNS
from jobs.calibration.families import families, skewed
from jobs.calibration.huber import huber
from jobs.calibration.suite import calibration
from jobs.paper import data
from jobs.paper.claims import closeness, tuning
from jobs.paper.repeats import Cell, Runner, markdown
from spark_enet import __version__

CASES = ("1", "2", "3", "4")
SUITES = {"huber": huber, "families": families, "skewed": skewed}
FIRST_SEED = 10_000  # the method's constants were chosen on lower seeds, so those would flatter it


def tables(runner: Runner, repeats: int, rows: int) -> Iterator[str]:
    few = max(repeats // 20, 2)
    has_blog = data.data_file("BlogFeedback.zip") is not None
    lines = []
    for name, pilot, sketch in [(name, 1000, 5000) for name in CASES] + [("blog", 5000, 10_000)] * has_blog:
        variants = ("uniform", "default", *(["published"] if name != "blog" else []))
        cells = [Cell(closeness, (name, rows, variant, pilot, sketch), repeats) for variant in variants]
        uniform, default, *published = runner.run(f"gain, {name}", cells)
        gain = uniform.mean("MSE") / default.mean("MSE")
        spread = gain * np.hypot(*(each.standard_error("MSE") / each.mean("MSE") for each in (uniform, default)))
        coverage = [f"{each.mean('coverage'):.1%}" for each in (default, *published)]
        excess = [f"{default.mean(figure):.1e}" for figure in ("excess", "estimated excess")]
        lines.append(
            [name, f"{pilot}, {sketch}", f"{gain:.0f} ± {spread:.0f}", *excess, *[*coverage, "not compared"][:2]]
        )
    header = ["data", "C0, C", "MSE gain over uniform", "excess", "its estimate", "coverage", "coverage as published"]
    yield f"{repeats} repeats:\n\n{markdown(header, lines)}"

    if has_blog:
        variants = ("uncorrected", "unchecked", "default")
        found = runner.run("guard", [Cell(closeness, ("blog", rows, v, 1000, 2000), repeats) for v in variants])
        lines = [[v, o.text("MSE"), f"{o.values('excess').max():.1%}"] for v, o in zip(variants, found, strict=True)]
        yield f"BlogFeedback at 1000, 2000; {repeats} repeats:\n\n{markdown(['fit', 'MSE', 'worst excess'], lines)}"
    else:
        yield f"BlogFeedback was not run: set {data.DATA_VARIABLE} to the folder that holds BlogFeedback.zip."

    lines = []
    for name in CASES:
        cells = [Cell(closeness, (name, 10 * rows, variant, None, None), few) for variant in ("default", "refined")]
        default, refined = runner.run(f"default sizes, {name}", cells)
        worst = [f"{each.values('excess').max():.1e}" for each in (default, refined)]
        lines.append([name, *worst, f"{refined.values('scans').max() - 1:.0f}"])
    header = ["case", "worst excess", "with refinePasses=5", "most passes used"]
    yield f"Default sizes at {10 * rows:,} rows; {few} repeats:\n\n{markdown(header, lines)}"

    names = (*CASES, "flights")
    found = runner.run("tuning", [Cell(tuning, (name, rows), few) for name in names])
    lines = [[name, f"{np.abs(o.values('extra error')).max():.3%}"] for name, o in zip(names, found, strict=True)]
    yield f"Tuning; {few} repeats:\n\n{markdown(['data', 'largest difference from exact CV in test error'], lines)}"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/accuracy"), help="keeps repeats, to resume from")
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument(
        "--rows", type=int, default=100_000, help="of the cases; default sizes get 10 times as many, designs 2"
    )
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED, help="repeat number k has this seed plus k")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--only", choices=("paper", "calibration", *SUITES), help="one part of the whole")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, metavar="NAME", help="of the calibration suite")
    args = parser.parse_args(argv)
    folder = args.output / __version__ / f"from-{args.first_seed}"  # another version's repeats do not measure this one
    runner = Runner(folder, args.workers, args.first_seed)
    paper = tables(runner, args.repeats, args.rows) if args.only in (None, "paper") else ()
    users = calibration(runner, args.repeats, 2 * args.rows, args.designs) if args.only in (None, "calibration") else ()
    for table in chain(paper, users):
        print(table, end="\n\n", flush=True)
    for name, suite in SUITES.items():
        if args.only in (None, name):
            print(suite(runner, args.repeats, 2 * args.rows), end="\n\n", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
