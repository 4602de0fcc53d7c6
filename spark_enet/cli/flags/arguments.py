"""The command line's grammar. Every flag defaults to None, so that a config file can fill in what is not given."""

import argparse
import re
from collections.abc import Iterable
from typing import Any

from spark_enet.cli.flags.parser import Parser, as_flag, names, param_type
from spark_enet.errors import InputError
from spark_enet.files.options import BAD_VALUES, FLAGS, FORMATS, InputOptions
from spark_enet.ml.declarations import FITTING, TUNING
from spark_enet.version import __version__

_PARAMS = {each.name: each for each in FITTING + TUNING}
_MODEL: tuple[str, ...] = (
    "family",
    "variancePower",
    "regParam",
    "elasticNetParam",
    "loss",
    "epsilon",
    "fitIntercept",
    "standardization",
    "convention",
)
_MODEL += ("penaltyFactors", "lowerBoundsOnCoefficients", "upperBoundsOnCoefficients")
_COLUMNS = ("handleInvalid", "referenceLevels")
_SPEED = ("method", "refinePasses", "sketchSize", "pilotSize", "seed")
_SCHEDULED = ("statisticsPath",)
_INPUT = "a file, a folder, a glob or a catalog table"


def _add_params(group: Any, params: Iterable[str]) -> None:
    for declared in map(_PARAMS.__getitem__, params):
        flag = as_flag(declared.name)
        doc = re.sub(
            r"\b[a-z]+[A-Z]\w+", lambda name: as_flag(name[0]) if name[0] in _PARAMS else name[0], declared.doc
        )
        doc += "" if declared.default is None else f" (default: {declared.default})"
        if isinstance(declared.default, bool):
            group.add_argument(flag, dest=declared.name, action=argparse.BooleanOptionalAction, help=doc)
        else:
            group.add_argument(flag, dest=declared.name, type=param_type(declared), metavar="X", help=doc)


def _switch(group: Any, flag: str, doc: str) -> None:
    group.add_argument(flag, action=argparse.BooleanOptionalAction, help=doc)


def _add_input_flags(parser: Parser, more: str = "") -> None:
    add = parser.add_argument_group(
        "reading files", f"What is not given is detected from the start of the files{more}."
    ).add_argument
    add("--format", choices=FORMATS, help="csv covers TSV, json is JSON Lines, table is a catalog table")
    add("--where", metavar="SQL", help="use only the rows that meet this Spark SQL condition")
    add("--encoding", metavar="NAME", help="such as utf-8, utf-16 or cp1252")
    add("--separator", metavar="CHAR", help="a character, tab, or space for runs of blanks")
    add("--decimal", metavar="MARK", help="point or comma")
    add("--thousands", metavar="MARK", help="point, comma, space, ' or none")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row names the columns")
    add("--skip-rows", metavar="N", type=int, help="lines above the table, empty ones included")
    add("--unit-rows", metavar="N", type=int, help="rows between the header and the data, such as units")
    add("--multiline", action="store_true", default=None, help="quoted values hold line breaks (one task a file)")
    add("--na-values", metavar="A,B", help="the words for a missing value, in place of NA, NULL, ...")
    add("--bad-values", choices=BAD_VALUES, help="what a cell that is no number means among numbers (default: error)")
    add("--keep-na", metavar="A,B", type=names, help="text columns in which those words are levels, as NA is a region")
    add("--sample-mb", metavar="MB", type=float, help="how much of the start to detect from (default: 1)")
    add("--ignore-late-keys", action="store_true", default=None, help="ignore JSON keys that the start lacks")
    add("--zero-based", action="store_true", default=None, help="libsvm indices start at 0")


def input_options(args: argparse.Namespace) -> InputOptions:
    return InputOptions.of(**{name: getattr(args, name) for name in FLAGS})


def _command(name: str, needs: str, description: str, *examples: str) -> Parser:
    usage = f"spark-enet {name} {needs}{' ' * bool(needs)}[FLAGS]"
    return Parser(
        prog=f"spark-enet {name}",
        usage=usage,
        description=description,
        examples=[f"{name} {each}".strip() for each in examples],
    )


def _add_output_flags(parser: Parser, output: str | None) -> Any:
    group = parser.add_argument_group("output")
    if output is not None:
        group.add_argument("--output", metavar="PATH", help=output)
        _switch(group, "--overwrite", "replace the output, once the new one is complete")
    _switch(group, "--json", "print the result as one JSON object")
    return group


def add_run_flags(parser: Parser) -> Parser:
    add = parser.add_argument_group(
        "running", "Outside spark-submit, a local Spark starts unless one is named."
    ).add_argument
    add("--config", metavar="FILE", help="a TOML or JSON file of flags; flags given here override it")
    add("--master", metavar="URL", help="a Spark master")
    add("--remote", metavar="URL", help="a Spark Connect server")
    add("--driver-memory", metavar="SIZE", help="such as 4g (default: half the machine's, at most 8g)")
    add("--conf", metavar="KEY=VALUE", action="append", help="a Spark setting; may be repeated")
    add("--verbose", action=argparse.BooleanOptionalAction, help="show Spark's log, and stack traces")
    return parser


def _demo() -> Parser:
    parser = _command("demo", "", "Fit real flights, with Spark and with spark_enet.", "", "--json")
    _add_output_flags(parser, None)
    return add_run_flags(parser)


def _fit() -> Parser:
    parser = _command(
        "fit",
        "INPUT --label COL --output PATH",
        "Fit a model to a table, and save it.",
        "houses.csv --label price --handle-invalid impute --cv --output model",
        "s3a://bucket/customers --label churned --family binomial --exclude id,date --output model",
    )
    parser.add_argument("input", metavar="INPUT", nargs="?", help=_INPUT)
    add = (group := parser.add_argument_group("columns")).add_argument
    add("--label", "--label-col", metavar="COL", help="the column to predict")
    add(
        "--features",
        "--features-cols",
        "--features-col",
        metavar="A,B",
        type=names,
        help="the columns to use (default: all the others)",
    )
    add("--exclude", metavar="A,B", type=names, help="columns that are not features")
    add(
        "--categorical", "--categorical-cols", metavar="A,B", type=names, help="one-hot encode these, as text always is"
    )
    add("--weight-col", "--weight", metavar="COL", help="the column of row weights")
    add("--offset", "--offset-col", metavar="COL", help="a column that is added to the linear predictor")
    add(
        "--exposure", "--exposure-col", metavar="COL", help="a column whose logarithm is the offset, such as a duration"
    )
    add("--positive", metavar="VALUE", help="which of a label's two values is 1 (default: the last in the alphabet)")
    add("--prediction-col", metavar="COL", help="the column that predict adds (default: prediction)")
    _add_params(group, _COLUMNS)
    add = _add_output_flags(parser, "the folder to save the model in").add_argument
    add("--report", metavar="FILE", help="write a self-contained HTML page")
    add(
        "--save-sketch", metavar="FILE", help="write the sample: a table if FILE ends in .parquet, else for Sketch.load"
    )
    _add_params(parser.add_argument_group("the model"), _MODEL)
    _switch(group := parser.add_argument_group("tuning"), "--cv", "choose the penalty by cross-validation")
    _add_params(group, (each.name for each in TUNING))
    group = parser.add_argument_group("scheduled runs", "A fit that fails a limit leaves the old model in place.")
    _add_params(group, _SCHEDULED)
    add = group.add_argument
    add("--min-r2", metavar="R2", type=float, help="fail if r2 is lower; with --cv, the held-out r2")
    add("--max-excess-loss", metavar="SHARE", type=float, help="fail if the objective is this far above the full fit's")
    add("--run-record", metavar="FILE", help="write the run's record as JSON, also if it fails")
    about = "A small uniform sample, the pilot, shows which rows matter. A sample of those, the sketch, is then fitted."
    _add_params(parser.add_argument_group("speed and accuracy", about), _SPEED)
    _add_input_flags(parser)
    add_run_flags(parser)
    group = parser.add_argument_group("seldom needed")
    _switch(group, "--as-published", "the estimator as its authors published it, with none of our additions")
    _add_params(group, (each.name for each in FITTING if each.name not in _MODEL + _COLUMNS + _SPEED + _SCHEDULED))
    return parser


def _predict() -> Parser:
    parser = _command(
        "predict",
        "MODEL INPUT --output PATH",
        "Add a model's predictions to a table.",
        "model new.csv --output scored.csv --output-format csv",
        "model s3a://bucket/sales --output s3a://bucket/scored --overwrite",
    )
    parser.add_argument("model", metavar="MODEL", nargs="?", help="a saved model")
    parser.add_argument("input", metavar="INPUT", nargs="?", help=_INPUT)
    add = _add_output_flags(parser, "where to write the table").add_argument
    add("--output-format", choices=("parquet", "csv"), help="a folder of Parquet (the default), or one CSV file")
    add("--prediction-col", metavar="COL", help="the column to add (default: the model's)")
    _add_input_flags(parser, ", or else is as in the training file")
    return add_run_flags(parser)


def _simulate() -> Parser:
    parser = _command(
        "simulate",
        "--case N --rows N --output PATH",
        "Write a simulated table, with features x1, x2, ... and the label y.",
        "--case 1 --rows 1000000 --output table",
        "--case 2 --rows 100000 --width 500 --output wide",
    )
    add = parser.add_argument_group("the table").add_argument
    add("--case", type=int, choices=(1, 2, 3, 4), help="normal, heavy-tailed, exponential or grouped features")
    add("--rows", type=int, metavar="N", help="the number of rows")
    add("--width", type=int, metavar="N", help="the number of features (default: 50)")
    add("--seed", type=int, metavar="N", help="the seed of the table (default: 0)")
    _add_output_flags(parser, "where to write it, as Parquet")
    return add_run_flags(parser)


COMMANDS = {"demo": _demo, "fit": _fit, "predict": _predict, "simulate": _simulate}


def top_level() -> Parser:
    listing = "\n".join(f"  {name:<10}{build().description}" for name, build in COMMANDS.items())
    parser = Parser(
        prog="spark-enet",
        usage="spark-enet COMMAND ...",
        description=f"Elastic-net regression on Spark, for tables of any size.\n\ncommands:\n{listing}",
        epilog="spark-enet COMMAND --help lists a command's flags.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        examples=[_fit().examples[0], _predict().examples[0]],
    )
    parser.add_argument("--version", action="version", version=f"spark-enet {__version__}")
    return parser


def require(args: argparse.Namespace, *needed: str) -> None:
    for name in needed:
        if getattr(args, name) in (None, ""):
            spelled = name.upper() if name in ("input", "model") else f"--{name}"
            raise InputError(f"{spelled} is required. Give it on the command line or in the --config file.")
