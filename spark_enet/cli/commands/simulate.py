"""spark-enet simulate."""

import argparse
import json

from spark_enet.cli.flags.arguments import require
from spark_enet.cli.session import spark_session
from spark_enet.errors import InputError, logger, without_credentials
from spark_enet.limits import check_width
from spark_enet.sources.simulated import simulated_frame
from spark_enet.store import checks, writing
from spark_enet.store.paths import Place


def run(args: argparse.Namespace) -> str:
    require(args, "case", "rows", "output")
    width = 50 if args.width is None else args.width
    if args.rows < 1 or width < 1:
        raise InputError(f"--rows and --width must be at least 1, not {args.rows} and {width}.")
    check_width(width)
    with spark_session(args) as spark:
        checks.check_table(output := Place.of(spark, args.output), args.overwrite)
        logger.info("simulate ...")
        frame = simulated_frame(spark, args.case, args.rows, width=width, seed=args.seed or 0)
        writing.write_table(frame, output, args.overwrite)
    shown = without_credentials(args.output)
    if args.json:
        return json.dumps({"output": shown, "rows": args.rows, "features": width, "label": "y"})
    return f"Wrote {args.rows:,} rows of case {args.case} to {shown}: features x1 to x{width}, label y."
