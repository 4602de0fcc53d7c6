"""A run whose flags are wrong must still say that it failed, or its record would be the last good run's."""

import argparse
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from glob import escape, glob
from itertools import pairwise
from pathlib import Path
from typing import Any

from spark_enet.cli.flags.config import conf_settings, load_config
from spark_enet.cli.flags.parser import kebab
from spark_enet.cli.reports.record import RECORD_BEGINS, Run
from spark_enet.cli.session import spark_session
from spark_enet.errors import InputError, first_line, logger
from spark_enet.store import checks, documents, local, writing
from spark_enet.store.paths import Place

_WANTED = ("run-record", "config", "output", "input", "master", "remote", "driver-memory")
_ENTRY = re.compile(r"""\b([\w-]+)["']?\s*[=:]\s*["']([^"'\n]*)["']""")


@contextmanager
def recorded(tokens: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        given = _salvaged(tokens)
        if given.run_record:
            try:
                _write(given, tokens, first_line(error))
            except Exception as failure:  # it must not hide the first error
                logger.warning("warning: the run record was not written: %s", first_line(failure))
        raise


def _salvaged(tokens: Sequence[str]) -> argparse.Namespace:
    """The few flags that writing a record takes, whatever is wrong with the others."""
    words = [word for token in tokens for word in (token.split("=", 1) if token.startswith("--") else [token])]
    pairs = [(flag[2:], value) for flag, value in pairwise(words) if flag[:2] == "--" != value[:2]]
    given = {flag: value for (flag, value) in pairs if flag in _WANTED}
    entries = _entries(given["config"]) if "config" in given else {}
    found = {name: given.get(name, entries.get(name)) for name in _WANTED}
    conf = conf_settings(entries["conf"]) if isinstance(entries.get("conf"), dict) else []
    conf += [value for flag, value in pairs if flag == "conf" and "=" in value]
    named = {name.replace("-", "_"): value if isinstance(value, str) else None for name, value in found.items()}
    return argparse.Namespace(**named, conf=conf, verbose=False)


def _entries(config: str) -> dict[str, Any]:
    with suppress(InputError):
        return {kebab(key): value for key, value in load_config(config).items()}
    with suppress(OSError):  # its syntax is the error
        lines = [
            line for line in Path(config).read_text(errors="replace").splitlines() if not line.lstrip().startswith("#")
        ]
        return {kebab(key): value for key, value in _ENTRY.findall("\n".join(lines))}
    return {}


def _write(given: argparse.Namespace, tokens: Sequence[str], error: str) -> None:
    """Which word is the input is not known. So only a record is replaced, and a new one lies in nothing else named."""
    with nullcontext() if local.is_local(given.run_record) else spark_session(given) as spark:
        place, others = Place.of_file(spark, given.run_record), list[Place]()
        if not place.exists():
            for word in {*tokens, given.input or ""} - {given.run_record, given.output, ""}:
                if local.is_local(word):
                    others += [Place.of(None, path) for path in glob(escape(str(local.as_path(word))))]
                elif spark is not None:
                    others.append(Place.of(spark, word))
        elif not documents.beginning(place).startswith(RECORD_BEGINS):
            raise InputError(f"{place} holds something other than a run record.")
        checks.check_file(place, others, begins=RECORD_BEGINS)
        writing.write_text(place, json.dumps(Run(given.input, given.output).record(error)))
