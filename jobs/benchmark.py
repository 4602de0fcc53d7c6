"""Time spark_enet and its peers in turn, in one warm local Spark: python -m jobs.benchmark"""

import argparse
import os
import platform
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from pyspark.sql import SparkSession
from threadpoolctl import threadpool_info

from jobs.bench import families, levels, scaling, scripts, suites
from jobs.bench.contenders import PARAMS, Bench
from jobs.bench.huber import huber
from jobs.bench.inputs import INPUTS, ON_EVERY_SHAPE, inputs
from jobs.bench.refits import refits
from jobs.bench.remote import Tables, remote_fits
from jobs.bench.store import s3a_jars
from jobs.bench.tables import Shape, table
from jobs.bench.tuning import tuning
from jobs.bench.validators import validators
from jobs.bench.whole_scripts import whole_scripts
from spark_enet import LinearRegression
from spark_enet.cli.session import driver_memory, require_java

SHAPES = ("4000000x50", "800000x500", "400000x2000")
SUITES = (
    "scripts",
    "families",
    "cross-validator",
    "whole-scripts",
    "fits",
    "transform",
    "passes",
    "tuning",
    "scaling",
    "memory",
    "check",
    "huber",
    "levels",
    "refits",
    "store",
)
OF_THEIR_OWN_TABLES = ("scripts", "families", "cross-validator", "whole-scripts", "levels", "refits", "store")
LEVELS = ("2000000x1000", "1000000x3000", "2000000x50000")


def start_spark(jars: Sequence[Path] = ()) -> SparkSession:
    require_java()
    # Spark's guide asks for one BLAS thread a task. This process has loaded its own BLAS, and keeps its threads.
    os.environ.update(OPENBLAS_NUM_THREADS="1", PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    builder = SparkSession.builder.master("local[*]").config("spark.driver.memory", driver_memory())
    builder = builder.config("spark.driver.extraClassPath", os.pathsep.join(map(str, jars)))
    spark = builder.config("spark.ui.enabled", "false").config("spark.ui.showConsoleProgress", "false").getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")
    return spark


def warm_up(bench: Bench) -> None:
    """Start the Python workers, and let the JVM compile every contender's code."""
    for _ in range(2):
        LinearRegression(**PARAMS).fit(bench.assembled("columns"))
        for layout in ("columns", "vectors"):
            bench.spark_fit(layout, "normal")
            bench.ours(layout)
        for method in ("posp", "posp", "exact"):
            bench.ours("parquet", method=method)


def results(spark: SparkSession, args: argparse.Namespace) -> Iterator[str]:
    def bench_of(shape: Shape) -> Bench:
        return Bench(spark, shape, table(args.data, shape))

    blas = spark._jvm.dev.ludovic.netlib.blas.BLAS.getInstance().getClass().getSimpleName()  # type: ignore[union-attr]
    native = "native" if blas == "JNIBLAS" else "NOT native, which is unfair to Spark: install OpenBLAS"
    yield (
        f"Spark {spark.version}, {os.cpu_count()} cores, {platform.machine()}. Spark's BLAS is {blas} ({native}). "
        f"numpy's is {threadpool_info()[0].get('architecture')}. "
        "LinearRegression's fit includes a second scan for its summary."
    )
    first, widest = args.shapes[0], max(args.shapes, key=lambda shape: shape.width)
    warm_up(small := bench_of(Shape(min(first.rows // 10, 400_000), min(first.width, 50))))
    if "scripts" in args.suites:
        yield f"## Scripts on {args.orders:,} orders"
        yield from scripts.fits(spark, args.data, args.orders, args.rounds[0])
    if "families" in args.suites:
        yield "## Logistic and Poisson regression"
        yield families.drop_ins(spark, args.data, args.orders, args.rounds[0])
        yield families.claims(spark, args.data, args.claims, args.rounds[0])
    if "cross-validator" in args.suites:
        yield f"## Tuning on {args.tuned_orders:,} orders"
        yield validators(spark, args.data, args.tuned_orders, args.rounds[0])
    if "whole-scripts" in args.suites:
        yield f"## Whole scripts on {args.tuned_orders:,} orders"
        yield whole_scripts(spark, args.data, args.tuned_orders, args.rounds[0])
    if "refits" in args.suites:
        yield "## Refits"
        yield refits(spark, args.data, args.day, args.days, args.rounds[0])
    if "store" in args.suites:
        yield "## An object store"
        yield from remote_fits(spark, args.data, args.rounds[0], Tables())
    shapes = args.shapes if set(args.suites) - set(OF_THEIR_OWN_TABLES) else []
    for shape, rounds in zip(shapes, [*args.rounds, *args.rounds[-1:] * len(shapes)], strict=False):
        bench = bench_of(shape)
        yield f"## {shape}"
        if "fits" in args.suites:
            solver, why = (args.solver, "as given") if args.solver else suites.faster_solver(bench)
            yield f"Spark's solver: {solver} ({why}). Median of {rounds}."
            kinds = args.inputs or list(INPUTS if shape is first else ON_EVERY_SHAPE)
            with inputs(spark, args.data, bench.shape, kinds) as given:
                yield from suites.fits(bench, small, given, rounds, solver, one_machine=args.one_machine)
        if "check" in args.suites:
            yield suites.check(bench)
        if "transform" in args.suites:
            yield suites.transform(bench, rounds)
        if "passes" in args.suites and shape is first:
            yield scaling.rows_computed(bench)
        if "tuning" in args.suites and shape is first:
            yield tuning(bench, small, rounds)
        if "huber" in args.suites and shape is first:
            yield huber(bench, rounds)
        if "scaling" in args.suites and shape is first:
            yield scaling.with_rows(bench, rounds)
            yield scaling.with_tasks(bench, tuple(args.tasks))
        if "memory" in args.suites and shape is widest:
            yield scaling.memory(bench)
    for shape in args.levels if "levels" in args.suites else ():
        yield f"## {shape.rows:,} rows, {shape.width:,} levels"
        yield from levels.levels(spark, args.data, shape, args.rounds[-1], one_machine=args.one_machine)
    if {"levels", "memory"} <= set(args.suites):
        yield levels.memory(spark, args.data, max(args.levels, key=lambda shape: shape.width))


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("results/tables"), help="for the tables: 30 GB by default")
    parser.add_argument("--shapes", nargs="+", type=Shape.parse, default=[*map(Shape.parse, SHAPES)], metavar="NxP")
    parser.add_argument(
        "--levels", nargs="+", type=Shape.parse, default=[*map(Shape.parse, LEVELS)], metavar="NxLEVELS"
    )
    parser.add_argument("--orders", type=int, default=3_000_000, help="the rows of the scripts' table")
    parser.add_argument("--tuned-orders", type=int, default=1_200_000, help="the same, for tuners and whole scripts")
    parser.add_argument("--claims", type=int, default=15, help="the copies of freMTPL2freq that glum is compared on")
    parser.add_argument("--days", type=int, default=365, help="the files of the refits' table")
    parser.add_argument("--day", type=Shape.parse, default=Shape(100_000, 50), metavar="NxP", help="one of those files")
    parser.add_argument(
        "--rounds",
        nargs="+",
        type=int,
        default=[3],
        help="one number, or one for each shape; levels takes the last, and suites with other tables the first",
    )
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument(
        "--inputs", nargs="+", choices=INPUTS, help="by default all, and the first four on later shapes"
    )
    parser.add_argument("--solver", choices=suites.SOLVERS, help="Spark's; by default the faster on each shape")
    parser.add_argument("--tasks", nargs="+", type=int, default=[8, 2000], help="for the bytes sent to the driver")
    parser.add_argument("--one-machine", action=argparse.BooleanOptionalAction, default=True, help="scikit-learn, glum")
    args = parser.parse_args(argv)
    args.data = args.data.resolve()
    jars = s3a_jars(args.data / "jars") if "store" in args.suites else []
    for text in results(SparkSession.getActiveSession() or start_spark(jars), args):
        print(text, end="\n\n", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
