"""One refusal for all of an input's faults, which ends with a command that runs."""

import argparse
import csv
import io
import shlex
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from spark_enet.cli.checks.faults import Faults
from spark_enet.cli.commands.training_data import choose_columns, needed_columns, numbers_of, texts_of
from spark_enet.cli.flags.arguments import COMMANDS, input_options
from spark_enet.errors import HIDDEN, InputError, Undecided, logger, plain_errors, redacted
from spark_enet.files.census import BAD, Census
from spark_enet.files.options import InputOptions
from spark_enet.files.table import Table
from spark_enet.files.written.values import looks_numeric
from spark_enet.sources.columns.roles import Roles

Opener = Callable[[InputOptions], Table | None]
MOST_SPOILT = 0.1  # of a column's cells; fewer are typing errors
MOST_ROUNDS = 4  # a title, a header, a decimal mark, and then the columns


def opened_and_checked(opener: Opener, args: argparse.Namespace) -> Table | None:
    """The table, unless its start shows that the fit would fail.

    A flag that settles how to read the file may bring more faults to light, so the file is then opened again with it.
    """
    return _Attempt(opener, args).table()


class _Attempt:
    """`changes` are the flags that have been settled for the user so far, and `lines` say why."""

    def __init__(
        self,
        opener: Opener,
        args: argparse.Namespace,
        changes: Mapping[str, Any] | None = None,
        lines: Sequence[str] = (),
    ) -> None:
        self.opener, self.given, self.changes, self.lines = opener, args, dict(changes or {}), list(lines)
        self.args = argparse.Namespace(**vars(args) | self.changes)

    def table(self) -> Table | None:
        try:
            table = self.opener(input_options(self.args))
        except Undecided as error:
            raise self._settled(error.choices, [str(error)]) from None
        if table is None:
            return None
        roles, undecided = choose_columns(table, self.args)
        if self.args.family is None and (words := _two_words(table, roles.label)):
            line = f"The label {roles.label!r} holds {words}. Two classes are fitted by logistic regression."
            raise self._settled([{"family": "binomial"}], [line])
        faults = Faults(table, self.args, roles, undecided, _census_of_start(table, roles))
        if undecided and faults.census is None and table.has_frames:
            raise after_scan(table, self.args, roles, undecided)
        if faults and "decimal" in (remedy := faults.remedy() or {}):
            raise self._with_a_decimal_mark(table, faults, remedy["decimal"])
        if faults:
            raise _refusal(self.given, self.changes, self.lines, faults)
        if self.lines:
            raise _refusal(self.given, self.changes, self.lines, None)
        return table

    def _with_a_decimal_mark(self, table: Table, faults: Faults, likelier: str) -> InputError:
        """The flag holds for every column, so the advice is the mark under which the fewest cells are no number."""
        numbers = [name for name, kind in table.columns.items() if kind == "number" and table.start([name])]
        before = _bad_shares(table, numbers)
        spoilt = {}
        for mark in sorted(("point", "comma"), key=lambda mark: mark != likelier):
            trial = self.opener(input_options(argparse.Namespace(**vars(self.args) | {"decimal": mark})))
            assert trial is not None
            spoilt[mark] = _bad_shares(trial, numbers) - before
        best = min(spoilt, key=lambda mark: spoilt[mark].total())
        fitted = numbers_of(table, faults.roles)
        if lost := [name for name in fitted if spoilt[best][name] > MOST_SPOILT]:
            return InputError(
                f"{faults.two_ways()} No one --decimal suits this file: {best}, the better, would lose the numbers of "
                f"{lost[0]!r}. Write all its columns with one decimal mark."
            )
        advice = f"Say which with --decimal point or --decimal comma. The command below has {best}, so check that."
        return self._settled([{"decimal": best}], [f"{faults.two_ways()} {advice}"])

    def _settled(self, choices: Sequence[Mapping[str, Any]], lines: Sequence[str]) -> InputError:
        """The refusal with the first of the choices that leads to a command."""
        for choice in choices if len(self.lines) < MOST_ROUNDS else ():
            try:
                _Attempt(self.opener, self.given, {**self.changes, **choice}, [*self.lines, *lines]).table()
            except _WithCommand as refusal:
                return refusal
            except InputError:
                continue
        return InputError("\n".join([*self.lines, *lines]))


def _two_words(table: Table, label: str) -> str | None:
    """If they are all that the start of the label holds, and neither is a number."""
    start = table.start([label]) if table.columns[label] == "text" else None
    words = set() if start is None else set(start.values[label]) - set(table.missing_texts(label))
    return " and ".join(map(repr, sorted(words))) if len(words) == 2 and not any(map(looks_numeric, words)) else None


def _bad_shares(table: Table, numbers: Sequence[str]) -> Counter[str]:
    """By column, the share of the start's cells that are no number."""
    start = table.start(numbers)
    assert start is not None
    census = Census.of_start(table, start, numbers, [])
    return Counter({name: count / census.rows for name, count in census.counts[BAD].items()})


def _census_of_start(table: Table, roles: Roles) -> Census | None:
    """--where may leave out any of the start's rows."""
    numbers, texts = numbers_of(table, roles), texts_of(table, roles)
    start = None if table.options.where else table.start([*numbers, *texts])
    return None if start is None else Census.of_start(table, start, numbers, texts)


def after_scan(
    table: Table, args: argparse.Namespace, roles: Roles, undecided: Sequence[str] = (), first: InputError | None = None
) -> InputError:
    """From a count of every row. A fit may have stopped at the `first` fault."""
    logger.info("looking for every column at fault ...")
    census, lines = None, []
    try:
        with plain_errors():
            marked = needed_columns(table.marking_bad_values(), roles)
            census = Census.of_frame(table, marked, numbers_of(table, roles), texts_of(table, roles))
    except InputError as stray:
        lines = list(dict.fromkeys(str(each) for each in (first, stray) if each))
    faults = Faults(table, args, roles, undecided, census)
    if lines or not faults:
        return InputError("\n".join([*faults.sentences(), *lines]) or str(first))
    quotes_a_cell = first is not None and " holds '" in str(first)
    return _refusal(args, {}, [str(first).partition(". ")[0] + "."] if quotes_a_cell else [], faults)


class _WithCommand(InputError):
    """A refusal whose last line is a command."""


def _refusal(
    args: argparse.Namespace, changes: Mapping[str, Any], lines: Sequence[str], faults: Faults | None
) -> InputError:
    remedy: Mapping[str, Any] | None = {}
    if faults is not None:
        names, census, remedy = faults.names(), faults.census, faults.remedy()
        heading = f"{args.input} cannot be fitted as it is, because of {', '.join(map(repr, names))}."
        lines = [heading, *(f"- {line}" for line in (*lines, *faults.sentences()))]
        if remedy is not None and (census is None or not census.complete):
            unread = "No values have" if census is None else f"Only the first {census.rows:,} rows have"
            lines = [*lines, f"{unread} been read, so the command also allows for missing and bad values further on."]
    if remedy is None:
        return InputError("\n".join(lines))
    advice = command(args.tokens, {**changes, **remedy})
    how = "" if redacted(advice) == advice else f", with your own credentials in place of {HIDDEN}"
    return _WithCommand("\n".join([*lines, f"To go on, run{how}:", advice]))


def command(tokens: Sequence[str], changes: Mapping[str, Any]) -> str:
    """The user's own command, quoted for the shell, with these flags in place of any that it had."""
    flags, kept, is_dropped = COMMANDS["fit"]().flags, [], False
    for token in tokens:
        if is_dropped:
            is_dropped = False
        elif (action := flags.get(token.partition("=")[0])) is not None and action.dest in changes:
            is_dropped = action.nargs != 0 and "=" not in token
        else:
            kept.append(token)
    spelled = {action.dest: action.option_strings[0] for action in flags.values()}
    added = [word for name, value in changes.items() for word in _words(spelled[name], value)]
    end = kept.index("--") if "--" in kept else len(kept)
    return shlex.join(["spark-enet", "fit", *kept[:end], *added, *kept[end:]])


def _words(flag: str, value: Any) -> list[str]:
    if isinstance(value, bool):
        return [flag if value else f"--no-{flag[2:]}"]
    if isinstance(value, list):
        csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow(value)
        value = line.getvalue().removesuffix("\r\n")
    return [f"{flag}={value}"] if str(value).startswith("-") else [flag, str(value)]
