"""Config files. An entry is read as the flag of the same name, so both pass the same checks."""

import argparse
import json
import sys
from typing import Any

from spark_enet.cli.flags.parser import Parser, kebab
from spark_enet.errors import InputError, nearest
from spark_enet.store import documents
from spark_enet.store.paths import Place

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_POSITIONAL = ("model", "input")
_ALTERNATIVES = (
    ("features", "exclude"),
    ("master", "remote"),
    ("offset", "exposure"),
    ("regParam", "regParams"),
    ("elasticNetParam", "elasticNetParams"),
)


def load_config(path: str) -> dict[str, Any]:
    try:
        with documents.reading(Place.of_file(None, path)) as file:
            text = file.read().decode("utf-8-sig")
        entries = json.loads(text) if path.lower().endswith(".json") else tomllib.loads(text)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the config file {path}: {error}") from None
    if not isinstance(entries, dict):
        raise InputError(f"The config file {path} must hold one object of flags and values.")
    return entries


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return json.dumps(value)
    if isinstance(value, list):
        return ",".join(
            '"' + v.replace('"', '""') + '"' if isinstance(v, str) and set(v) & set(',"') else _text(v) for v in value
        )
    return str(value).lower() if isinstance(value, bool) else str(value)


def conf_settings(table: dict[str, Any], prefix: str = "") -> list[str]:
    """TOML reads a dotted key as nested tables."""
    found = []
    for key, value in table.items():
        found += (
            conf_settings(value, f"{prefix}{key}.") if isinstance(value, dict) else [f"{prefix}{key}={_text(value)}"]
        )
    return found


def apply_config(parser: Parser, args: argparse.Namespace) -> None:
    """Fill in what the command line left out."""
    entries, tokens = load_config(args.config), []
    positional = {name: str(entries.pop(name)) for name in _POSITIONAL if name in entries and name in args}
    for key, value in entries.items():
        flag = f"--{kebab(key)}"
        if flag not in parser.flags or flag in ("--help", "--config"):
            hint = parser.our_flag(flag) or nearest(
                flag[2:], (known[2:] for known in parser.flags if known.startswith("--"))
            )
            raise InputError(f"{args.config} sets {key!r}, which {parser.prog} does not take. {hint}")
        if flag == "--conf" and isinstance(value, dict | list):
            tokens += [f"--conf={setting}" for setting in (conf_settings(value) if isinstance(value, dict) else value)]
        elif value is not None:
            tokens.append(f"{flag}={_text(value)}")
    try:
        configured = {**vars(parser.parse(tokens)), **positional}
    except InputError as error:
        raise InputError(f"In {args.config}: {error}") from None
    for group in _ALTERNATIVES:
        if any(getattr(args, name, None) is not None for name in group):
            configured |= dict.fromkeys(group)
    args.conf = [*(configured["conf"] or ()), *(args.conf or ())]
    for name, value in configured.items():
        if value is not None and getattr(args, name) is None:
            setattr(args, name, value)
