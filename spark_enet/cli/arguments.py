"""The command line's grammar. Every flag defaults to None, so that a config file can fill in what is not given."""

import argparse
import csv
import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any, NoReturn

from spark_enet.errors import InputError, nearest
from spark_enet.files.options import FORMATS, InputOptions
from spark_enet.ml.params import FITTING, TUNING, Declaration
from spark_enet.sources.validation import MOST_FREQUENT
from spark_enet.version import __version__

_TRUTH = {"true": True, "false": False}


class Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{**kwargs, "allow_abbrev": False})

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.rstrip('.')}. See {self.prog} --help.")

    @property
    def flags(self) -> dict[str, argparse.Action]:
        return dict(self._option_string_actions)

    def parse(self, tokens: Sequence[str]) -> argparse.Namespace:
        flags, spelled = self.flags, []
        for token in tokens:
            flag, _, value = token.partition("=")
            if flag.startswith("--") and flag != "--" and flag not in flags:
                raise InputError(f"{self.prog} has no flag {flag}. {nearest(flag, flags)}")
            if value.lower() in _TRUTH and flags.get(flag) and flags[flag].nargs == 0:
                spelled += [flag, value]
            else:
                spelled.append(token)
        # A switch also takes Spark's spelling: --fit-intercept false.
        merged: list[str] = []
        for token in spelled:
            if token.lower() in _TRUTH and merged and merged[-1] in flags and flags[merged[-1]].nargs == 0:
                if not _TRUTH[token.lower()]:
                    negation = "--no-" + merged.pop()[2:]
                    merged += [negation] if negation in flags else []
            else:
                merged.append(token)
        return self.parse_intermixed_args(merged)


def kebab(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|_", "-", name).lower()


def names(value: str) -> list[str]:
    """A list of columns. A name with a comma goes in double quotes."""
    return [name for name in next(csv.reader([value], skipinitialspace=True), []) if name]


def _scalar(value: str) -> Any:
    for number in (int, float):
        try:
            return number(value)
        except ValueError:
            continue
    return value


def _by_name(value: str, convert: Callable[[str], Any]) -> Any:
    """One value, a list of them, NAME=VALUE pairs, or JSON. A level's feature is COLUMN=LEVEL=VALUE."""
    if value.startswith(("{", "[")):
        with suppress(ValueError):
            return json.loads(value)
    items = names(value)
    if items and all("=" in item for item in items):
        pairs = (item.partition("=") if convert is str else item.rpartition("=") for item in items)
        return {name: convert(each) for name, _, each in pairs}
    single = len(items) == 1 and (convert is not str or value == MOST_FREQUENT)
    return convert(value) if single else [*map(convert, items)]


_BY_NAME: dict[str, Callable[[str], Any]] = {"referenceLevels": str}
_BY_NAME |= dict.fromkeys(("penaltyFactors", "lowerBoundsOnCoefficients", "upperBoundsOnCoefficients"), _scalar)


def _param_type(declared: Declaration) -> Callable[[str], Any]:
    def convert(value: str) -> Any:
        try:
            if declared.name.endswith("Params"):
                return declared([_scalar(item) for item in value.split(",")])
            if declared.name in _BY_NAME:
                return declared(_by_name(value, _BY_NAME[declared.name]))
            return declared(value if declared.name.endswith("Col") else _scalar(value))
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _add_params(parser: Parser, title: str, declarations: Sequence[Declaration]) -> None:
    group = parser.add_argument_group(title)
    for declared in declarations:
        flag, doc = f"--{kebab(declared.name)}", declared.doc
        doc += "" if declared.default is None else f" (default: {declared.default})"
        if isinstance(declared.default, bool):
            group.add_argument(flag, dest=declared.name, action=argparse.BooleanOptionalAction, help=doc)
        else:
            group.add_argument(flag, dest=declared.name, type=_param_type(declared), metavar="X", help=doc)


def _switch(parser: Parser, flag: str, doc: str) -> None:
    parser.add_argument(flag, action=argparse.BooleanOptionalAction, help=doc)


def _add_input_flags(parser: Parser) -> None:
    add = parser.add_argument_group("input", "What is not given is detected from the start of the files.").add_argument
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
    add("--sample-mb", metavar="MB", type=float, help="how much of the start to detect from (default: 1)")
    add("--ignore-late-keys", action="store_true", default=None, help="ignore JSON keys that the start lacks")
    add("--zero-based", action="store_true", default=None, help="libsvm indices start at 0")


def input_options(args: argparse.Namespace) -> InputOptions:
    return InputOptions.of(**{field.name: getattr(args, field.name) for field in fields(InputOptions)})


def _command(name: str, description: str, output: str | None) -> Parser:
    parser = Parser(prog=f"spark-enet {name}", description=description)
    if output is not None:
        parser.add_argument("--output", metavar="DIR", help=output)
        _switch(parser, "--overwrite", "replace the output, once the new one is complete")
    _switch(parser, "--json", "print the result as one JSON object")
    parser.add_argument("--config", metavar="FILE", help="a TOML or JSON file of flags; flags given here override it")
    add = parser.add_argument_group("Spark", "With none of these, and outside spark-submit, a local Spark starts.")
    add.add_argument("--master", metavar="URL", help="a Spark master")
    add.add_argument("--remote", metavar="URL", help="a Spark Connect server")
    add.add_argument("--driver-memory", metavar="SIZE", help="such as 4g (default: half the machine's, at most 8g)")
    add.add_argument("--conf", metavar="KEY=VALUE", action="append", help="a Spark setting; may be repeated")
    add.add_argument("--verbose", action=argparse.BooleanOptionalAction, help="show Spark's log, and stack traces")
    return parser


def _fit() -> Parser:
    parser = _command("fit", "Fit a model to a table, and save it.", "where to save the model")
    add = parser.add_argument
    add("input", metavar="INPUT", nargs="?", help="a file, a folder, a glob or a catalog table")
    add("--label", "--label-col", metavar="COL", help="the column to predict")
    add("--features", "--features-cols", "--features-col", metavar="A,B", type=names, help="default: all the others")
    add("--exclude", metavar="A,B", type=names, help="columns that are not features")
    add(
        "--categorical", "--categorical-cols", metavar="A,B", type=names, help="one-hot encode these, as text always is"
    )
    add("--weight-col", "--weight", metavar="COL", help="the column of row weights")
    add("--prediction-col", metavar="COL", help="the column that predict adds (default: prediction)")
    _switch(parser, "--as-published", "the paper's estimator, with none of our additions")
    _switch(parser, "--cv", "choose the penalty by cross-validation")
    add("--max-excess-loss", metavar="SHARE", type=float, help="fail if the objective is this far above the full fit's")
    add("--report", metavar="FILE", help="write a self-contained HTML page")
    add("--run-record", metavar="FILE", help="write the run's record as JSON, also if it fails")
    add(
        "--save-sketch", metavar="FILE", help="write the sketch: a table if FILE ends in .parquet, else for Sketch.load"
    )
    _add_params(parser, "params", FITTING)
    _add_params(parser, "with --cv", TUNING)
    _add_input_flags(parser)
    return parser


def _predict() -> Parser:
    parser = _command("predict", "Add a model's predictions to a table.", "where to write the table, as Parquet")
    parser.add_argument("model", metavar="MODEL", nargs="?", help="a saved model")
    parser.add_argument("input", metavar="INPUT", nargs="?", help="a file, a folder, a glob or a catalog table")
    parser.add_argument("--prediction-col", metavar="COL", help="the column to add (default: the model's)")
    _add_input_flags(parser)
    return parser


def _simulate() -> Parser:
    parser = _command("simulate", "Write one of the paper's simulated tables.", "where to write it, as Parquet")
    parser.add_argument("--case", type=int, choices=(1, 2, 3, 4), help="normal, t, exponential or grouped features")
    parser.add_argument("--rows", type=int, metavar="N", help="the number of rows")
    parser.add_argument("--width", type=int, metavar="P", help="the number of features (default: 50)")
    parser.add_argument("--seed", type=int, help="default: 0")
    return parser


COMMANDS = {
    "demo": lambda: _command("demo", "Fit the 336,776 flights that left New York in 2013.", None),
    "fit": _fit,
    "predict": _predict,
    "simulate": _simulate,
}


def top_level() -> Parser:
    listing = "\n".join(f"  {name:<10}{build().description}" for name, build in COMMANDS.items())
    parser = Parser(
        prog="spark-enet",
        usage="spark-enet COMMAND ...",
        description=f"Elastic-net regression on Spark by optimal subsampling.\n\ncommands:\n{listing}",
        epilog="spark-enet COMMAND --help lists a command's flags.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"spark-enet {__version__}")
    return parser


def require(args: argparse.Namespace, *needed: str) -> None:
    for name in needed:
        if getattr(args, name) in (None, ""):
            spelled = name.upper() if name in ("input", "model") else f"--{name}"
            raise InputError(f"{spelled} is required. Give it on the command line or in the --config file.")
