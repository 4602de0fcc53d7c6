"""The entry point. Results go to standard output; progress and errors to standard error."""

import logging
import re
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module

from spark_enet.cli.checks import precheck
from spark_enet.cli.flags import misuse
from spark_enet.cli.flags.arguments import COMMANDS, top_level
from spark_enet.cli.flags.config import apply_config
from spark_enet.cli.session import keep_secrets_in
from spark_enet.errors import (
    InputError,
    SparkEnetError,
    first_line,
    logger,
    nearest,
    plain_errors,
    redacted,
)

_UNREADABLE = re.compile(r"(\[FAILED_READ_FILE|\[CANNOT_READ_FILE_FOOTER|\S+ is not a Parquet file)[^\n]*")


class _Progress(logging.StreamHandler):
    def __init__(self) -> None:
        super().__init__(sys.stderr)
        self.start = time.time()

    def format(self, record: logging.LogRecord) -> str:
        return f"[{record.created - self.start:5.1f} s] {record.getMessage()}"


@contextmanager
def _progress() -> Iterator[None]:
    handler, level = _Progress(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    """0 on success, 2 for bad usage or input, 1 for any other failure."""
    command, *tokens = list(sys.argv[1:] if argv is None else argv) or [""]
    for stream in (sys.stdout, sys.stderr):  # a column's name must not fail a run on an ASCII terminal
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    keep_secrets_in([command, *tokens])  # the refusal of a mistyped flag may quote its value
    verbose = "--verbose" in tokens
    try:
        if command not in COMMANDS:
            if command.startswith("-"):
                top_level().parse([command])
            raise InputError(
                f"Expected a command{f', not {command!r}' if command else ''}. {nearest(command, COMMANDS)}"
            )
        with _progress(), plain_errors():
            with misuse.recorded(tokens) if command == "fit" else nullcontext():
                parser = COMMANDS[command]()
                args = parser.parse(tokens)
                args.tokens = tokens
                if args.config:
                    apply_config(parser, args)
                verbose = args.verbose
                if command == "fit":
                    precheck.check_flags(args)
                    precheck.check_local_file(args)
            module = import_module(f"spark_enet.cli.commands.{command}")  # a refusal need not wait for this import
            print(module.run(args))
    except KeyboardInterrupt:
        print("spark-enet: interrupted", file=sys.stderr)
        return 1
    except Exception as error:
        if verbose:
            print(redacted(traceback.format_exc()), end="", file=sys.stderr)
        message, status = _describe(error)
        print(f"spark-enet: error: {redacted(message)}", file=sys.stderr)
        return status
    return 0


def _describe(error: Exception) -> tuple[str, int]:
    if isinstance(error, SparkEnetError):
        return str(error), 2 if isinstance(error, InputError) else 1
    if unreadable := _UNREADABLE.search(str(error)):
        return unreadable[0], 2
    return f"{type(error).__name__}: {first_line(error)} (--verbose shows the stack trace)", 1
