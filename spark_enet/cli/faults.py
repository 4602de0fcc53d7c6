"""One message for every column that stands in a fit's way, so that the next attempt succeeds."""

import argparse
import csv
import io
import shlex
from collections.abc import Iterator, Sequence

from spark_enet import sql
from spark_enet.cli.training_data import needed_columns
from spark_enet.errors import InputError, logger, plain_errors
from spark_enet.files.table import Table
from spark_enet.sources.columns.roles import Roles

MOST_NAMED = 40


def all_faults(
    table: Table,
    args: argparse.Namespace,
    roles: Roles,
    undecided: Sequence[str] = (),
    *,
    nulls: bool = True,
    first: InputError | None = None,
) -> InputError:
    """`undecided` columns hold neither numbers nor text. Counting `nulls` takes a scan; a fit has met the `first`."""
    sentences = list(_undecided(table, args, undecided))
    if nulls and not roles.vector:
        logger.info("counting missing values ...")
        try:
            with plain_errors():
                sentences += _invalid(table, roles)
        except InputError as stray:
            sentences += [str(each) for each in (first, stray) if each]
    return InputError(" ".join(sentences) or str(first))


def _listed(names: Sequence[str]) -> str:
    """As a flag takes them."""
    csv.writer(line := io.StringIO(), lineterminator="").writerow(names)
    return shlex.quote(line.getvalue())


def _undecided(table: Table, args: argparse.Namespace, names: Sequence[str]) -> Iterator[str]:
    if not names:
        return
    kinds = {name: f" ({kind}, which Spark cannot read)" for name, kind in table.unreadable.items()}
    listed, several = ", ".join(f"{name!r}{kinds.get(name, '')}" for name in names), len(names) > 1
    yield f"Column{'s' * several} {listed} hold{'s' * (not several)} neither numbers nor text (dates, perhaps)."
    them = "them" if several else "it"
    way_out = f"Leave {them} out with --exclude {_listed([*(args.exclude or ()), *names])}"
    way_out = way_out if args.features is None else f"Take {them} out of --features"
    yield way_out + ("." if kinds.keys() & set(names) else f", or name {them} in --categorical.")


def _invalid(table: Table, roles: Roles) -> list[str]:
    names = list(dict.fromkeys([*roles.features, *roles.scalars]))
    states = [
        f"int({sql.name(name)} IS NULL)"
        if name in roles.categorical
        else f"CASE WHEN {sql.is_missing(sql.name(name))} THEN 1 "
        f"WHEN abs({sql.SPARK.as_double(sql.name(name))}) = double('inf') THEN 2 ELSE 0 END"
        for name in names
    ]
    rows = needed_columns(table, roles).selectExpr(f"explode(array(array({', '.join(states)}))) AS states")
    marked = rows.selectExpr("posexplode(concat(states, array(3, IF(array_max(states) > 0, 3, 0))))")
    counts = {
        (at, state): count for at, state, count in marked.where("col > 0").groupBy("pos", "col").count().collect()
    }
    total, affected = (counts.get((len(names) + at, 3), 0) for at in range(2))
    missing, infinite = (
        {name: counts[at, state] for at, name in enumerate(names) if (at, state) in counts} for state in (1, 2)
    )
    if not affected:
        return []
    sentences = [
        _holds(found, what) for found, what in ((missing, "a null or NaN"), (infinite, "an infinity")) if found
    ]
    sentences.append(f"--handle-invalid skip leaves out the {affected:,} of {total:,} rows that have one.")
    if missing.keys() - set(roles.scalars):
        but = ", but refuses an infinity" if infinite else ""
        sentences.append(
            "--handle-invalid impute fills a missing number with its column's mean, and makes a missing category a "
            f"level{but}."
        )
    if mostly := [name for name in roles.features if 2 * missing.get(name, 0) > total]:
        sentences.append(f"To leave out those that are mostly missing, add {_listed(mostly)} to --exclude.")
    if table.parsed_from_text and missing.keys() & set(roles.categorical):
        sentences.append("If a word such as NA is one of a column's levels, name that column in --keep-na.")
    return sentences


def _holds(counts: dict[str, int], what: str) -> str:
    (name, count), *others = sorted(counts.items(), key=lambda pair: -pair[1])
    more = "".join(f", {other!r} in {rows:,}" for other, rows in others[:MOST_NAMED])
    more += f", and {len(others) - MOST_NAMED:,} more columns in fewer" * (len(others) > MOST_NAMED)
    return f"Column {name!r} holds {what} in {count:,} row{'s' * (count > 1)}{more}."
