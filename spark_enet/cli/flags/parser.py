"""How flags and their values are read."""

import argparse
import csv
import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NoReturn

from spark_enet.errors import InputError, nearest
from spark_enet.ml.declarations import Declaration, our_name
from spark_enet.sources.columns.roles import MOST_FREQUENT

_TRUTH = {"true": True, "false": False}


class Parser(argparse.ArgumentParser):
    """Its help begins with the `examples`."""

    def __init__(self, *args: Any, examples: Sequence[str] = (), **kwargs: Any) -> None:
        super().__init__(*args, **{**kwargs, "allow_abbrev": False})
        self.examples = examples

    def format_help(self) -> str:
        return "".join(
            ["examples:\n", *(f"  spark-enet {each}\n" for each in self.examples), "\n", super().format_help()]
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.rstrip('.')}. See {self.prog} --help.")

    @property
    def flags(self) -> dict[str, argparse.Action]:
        return dict(self._option_string_actions)

    def our_flag(self, theirs: str) -> str | None:
        return our_name(theirs, as_flag) if "--reg-param" in self.flags else None

    def parse(self, tokens: Sequence[str]) -> argparse.Namespace:
        flags, spelled = self.flags, []
        for token in tokens:
            flag, _, value = token.partition("=")
            if flag.startswith("--") and flag != "--" and flag not in flags:
                raise InputError(f"{self.prog} has no flag {flag}. {self.our_flag(flag) or nearest(flag, flags)}")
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


def as_flag(name: str) -> str:
    return f"--{kebab(name)}"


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


def param_type(declared: Declaration) -> Callable[[str], Any]:
    def convert(value: str) -> Any:
        try:
            if declared.converter.gives.startswith("list"):
                return declared([_scalar(item) for item in value.split(",")])
            if declared.name in _BY_NAME:
                return declared(_by_name(value, _BY_NAME[declared.name]))
            return declared(value if declared.converter.gives == "str" else _scalar(value))
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert
