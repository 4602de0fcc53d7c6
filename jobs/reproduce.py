"""Rerun the experiments of Yu, Dou, Chen and Yan with the shipped code: python -m jobs.reproduce"""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from jobs.paper import real_data, simulations
from jobs.paper.repeats import Runner
from spark_enet import InputError

EXPERIMENTS = ("cases", "split", "blog", "ct")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/paper"), help="for tables, figures and repeats")
    parser.add_argument("--repeats", type=int, help="default: the paper's 1,000; a rerun adds to those it finds")
    parser.add_argument("--quick", action="store_true", help="5 repeats of a few smaller settings")
    parser.add_argument("--coarse", action="store_true", help="5 of the 19 sizes, and 7 of the 13 shares")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument("--ct-file", help="UCI's slice_localization_data.csv")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    args = parser.parse_args(argv)
    repeats = args.repeats or (5 if args.quick else 1000)
    if repeats < 2:
        parser.error("--repeats must be at least 2, to give standard errors")
    if args.ct_file and not os.path.isfile(args.ct_file):
        parser.error(f"there is no file {args.ct_file}")
    args.output.mkdir(parents=True, exist_ok=True)
    runner = Runner(args.output / "repeats", args.workers)
    grid = simulations.GRIDS["quick" if args.quick else "coarse" if args.coarse else "paper"]
    experiments = {
        "cases": lambda: simulations.against_size(runner, args.output, repeats, grid),
        "split": lambda: simulations.against_share(runner, args.output, repeats, grid),
        "blog": lambda: real_data.blog_feedback(runner, args.output, repeats),
        "ct": lambda: real_data.ct_slices(runner, args.ct_file, repeats),
    }
    for name in args.only:
        try:
            tables = experiments[name]()
        except InputError as error:
            parser.error(str(error))
        (args.output / f"{name}.md").write_text(tables + "\n", encoding="utf-8")
        print(tables, end="\n\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
