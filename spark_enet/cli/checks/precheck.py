"""What `fit` refuses before Spark starts. To be quick, nothing here loads pyspark.ml or the pipeline."""

import argparse
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import Any

from spark_enet.cli.checks import refusal
from spark_enet.cli.flags.arguments import input_options, require
from spark_enet.cli.flags.parser import as_flag
from spark_enet.cli.session import spark_settings, will_read_this_disk
from spark_enet.errors import InputError, Unreadable
from spark_enet.files.preview import preview
from spark_enet.ml.declarations import FITTING, TUNING
from spark_enet.store import checks, local
from spark_enet.store.paths import Place


def estimator_params(args: argparse.Namespace) -> dict[str, Any]:
    """Those that the flags set. The parser has checked each one's value."""
    params: dict[str, Any] = {each.name: getattr(args, each.name) for each in FITTING + TUNING}
    params["predictionCol"] = args.prediction_col
    params = {name: value for name, value in params.items() if value is not None}
    if not args.cv and (tuning := [each.name for each in TUNING if each.name in params]):
        raise InputError(f"{as_flag(tuning[0])} has no effect without --cv. Add --cv, or leave it out.")
    return params


def check_flags(args: argparse.Namespace) -> None:
    """All that can be refused without a look at the files."""
    require(args, "input", "label", "output")
    estimator_params(args)
    input_options(args)
    spark_settings(args)
    _check_family(args)
    if args.min_r2 is not None and not args.min_r2 <= 1:
        raise InputError(f"--min-r2 must be at most 1, such as 0.8, not {args.min_r2}.")
    if args.max_excess_loss is not None and not args.max_excess_loss >= 0:
        raise InputError(f"--max-excess-loss must be a share of at least 0, such as 0.001, not {args.max_excess_loss}.")
    if args.report and find_spec("matplotlib") is None:
        raise InputError("--report draws with matplotlib, which is not installed. Run: pip install matplotlib")
    if args.save_sketch and args.method in ("exact", "auto"):
        raise InputError("--save-sketch needs a method that samples (not exact or auto).")
    if args.save_sketch and args.statisticsPath:
        raise InputError("With --statistics-path every row is fitted, so there is no sketch for --save-sketch.")


def _check_family(args: argparse.Namespace) -> None:
    if args.offset and args.exposure:
        raise InputError("--offset and --exposure are both given. Keep one: an exposure's logarithm is the offset.")
    for name, family in (("positive", "binomial"), ("variancePower", "tweedie")):
        if getattr(args, name) is not None and args.family != family:
            raise InputError(f"{as_flag(name)} has no effect without --family {family}. Add that, or leave it out.")


def check_local_file(args: argparse.Namespace) -> None:
    """Starting Spark takes far longer than a look at the start of a file."""
    if will_read_this_disk(args) and local.is_local(args.input):
        if local.is_local(args.output) and not args.overwrite and (output := Place.of(None, args.output)).exists():
            raise checks.exists_error(output)
        with suppress(Unreadable):  # Spark may read what pyarrow cannot
            refusal.opened_and_checked(partial(preview, args.input), args)
