"""Replacing a table, so that a reader finds the old one whole, the new one whole, or no _SUCCESS.

A run works in a folder of its own, its draft, inside a hidden one beside the output:

    claim   written first. A later run that clears the draft away deletes it first, which tells this run to stop
    new     the table that the run computes
    old     the output that it replaces, until the new one is in place

A table's _SUCCESS leaves before its first file moves, and arrives after its last. The two tables move in turn, so
one of them is always whole. A run that succeeds deletes its own draft, and those that were there when it began.
"""

import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from spark_enet.errors import InputError, SparkEnetError, first_line, logger
from spark_enet.store.base import Store
from spark_enet.store.local import SUCCESS
from spark_enet.store.paths import Place
from spark_enet.store.spark import SparkStore

CLAIM, NEW, OLD = "claim", "new", "old"

Write = Callable[[Place], None]


def mover_for(place: Place) -> Store:
    """Spark moves and deletes what it has written. It keeps checksums, and copies large files in parts."""
    return (place.through_spark() or place).store


def can_move(place: Place) -> bool:
    return not isinstance(store := mover_for(place), SparkStore) or store.can_move


def replace_by_moving(output: Place, write: Write) -> None:
    """`write` makes a file or a folder at the place that it is given."""
    with _draft_beside(output, write) as (draft, earlier):
        with _on_failure_say(output, f"The new one is complete in {draft / NEW}"):
            was_complete = output.exists() and _move(output, draft / OLD, draft)
            if was_complete:
                kept = f"The old one is complete in {draft / OLD}"
            elif copy := _complete_copy_in(earlier):
                kept = f"An earlier one is complete in {copy}"
            else:
                kept = f"Whatever was there, which had no {SUCCESS}, and the rest of the new one are in {draft}"
        with _on_failure_say(output, kept):
            _move(draft / NEW, output, draft)


def replace_by_copying(output: Place, write: Write, copy: Write) -> None:
    """For Spark Connect. `write` makes the new table, and `copy` overwrites the output with it."""
    with (
        _draft_beside(output, write) as (draft, _),
        _on_failure_say(output, f"The new one is complete in {draft / NEW}"),
    ):
        if _really_deletes(draft):
            output.store.delete((output / SUCCESS).path)  # or Spark might delete it after some of the rows
        copy(draft / NEW)


def _really_deletes(draft: Place) -> bool:
    """Under a committer of its own, Connect leaves an empty folder of that name, which could pass for a _SUCCESS."""
    draft.store.delete((trial := draft / "trial").path)
    return not trial.exists()


def write_in_place(output: Place, write: Write) -> None:
    """For Spark Connect, where there is nothing to replace."""
    earlier = _drafts_in(folder := _folder_of_drafts(output))
    write(output)
    if folder.exists():
        _discard(folder, earlier)


@contextmanager
def _draft_beside(output: Place, write: Write) -> Iterator[tuple[Place, list[Place]]]:
    """A draft with its new table, and the drafts of earlier runs. They all stay if the swap fails."""
    earlier = _drafts_in(folder := _folder_of_drafts(output))
    draft = folder / uuid.uuid4().hex
    try:
        _claim(draft)
        write(draft / NEW)
        if not (draft / CLAIM).exists():
            raise SparkEnetError(f"A later run has written {output}, and has cleared this one's work away.")
    except BaseException:
        _discard(folder, [draft])
        raise
    yield draft, earlier
    _discard(folder, [draft, *earlier])


def _claim(draft: Place) -> None:
    if can_move(draft):
        mover_for(draft).write((draft / CLAIM).path, draft.name.encode())
    else:
        mover_for(draft).write_text((draft / CLAIM).path, draft.name)


def _folder_of_drafts(output: Place) -> Place:
    return output.parent / f".{output.name}.spark-enet-drafts"


def _drafts_in(folder: Place) -> list[Place]:
    """They are known by their files, since Spark lists no folders."""
    files = folder.files(folder.pattern("*")) or []
    return sorted({folder / file.path.removeprefix(f"{folder.path}/").partition("/")[0] for file in files})


def _complete_copy_in(drafts: Sequence[Place]) -> Place | None:
    """A draft without its claim is half deleted."""
    tables = (draft / name for draft in drafts if (draft / CLAIM).exists() for name in (OLD, NEW))
    return next((table for table in tables if (table / SUCCESS).exists()), None)


def _move(source: Place, target: Place, draft: Place) -> bool:
    """Whether it was complete: one file, a link, or a table with its _SUCCESS, which waits in the `draft` meanwhile."""
    store, waiting = mover_for(source), (draft / SUCCESS.lower()).path
    is_link = source.root == "file:" and os.path.islink(source.path)
    is_marked = not is_link and (source / SUCCESS).exists()
    is_complete = is_marked or is_link or source.is_file()
    if is_marked:
        store.move((source / SUCCESS).path, waiting)
    store.move(source.path, target.path)
    if is_marked:
        store.move(waiting, (target / SUCCESS).path)
    return is_complete


@contextmanager
def _on_failure_say(output: Place, kept: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise SparkEnetError(
            f"Could not put the new {output} in place. {kept}, which the next run that succeeds will delete. "
            f"The cause: {first_line(error)}"
        ) from None


def _discard(folder: Place, drafts: Sequence[Place]) -> None:
    """Their `folder` goes too, unless another run has a draft there."""
    try:
        for draft in drafts:
            mover_for(folder).delete((draft / CLAIM).path)
        others_claims = folder.files(folder.pattern(f"*/{CLAIM}"))
        for place in drafts if others_claims else [folder]:
            mover_for(folder).delete(place.path)
    except InputError as error:
        logger.warning("warning: %s is left for a later run to clear. %s", folder, error)
