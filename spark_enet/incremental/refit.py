"""A fit with `statisticsPath`: reuse the stored sums that still hold, read the other files, store, and solve."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import pyarrow as pa

from spark_enet.errors import InputError, Unreachable, Unreadable, first_line, logger, reason_of
from spark_enet.incremental import packing
from spark_enet.incremental.entries import Entries
from spark_enet.incremental.groups import FEWEST_ROWS, Group, Layout, Sizing, SumByGroup
from spark_enet.incremental.index import Index, file_id, schema_from_text
from spark_enet.incremental.inventory import Inventory
from spark_enet.pipeline.exact import exact_job
from spark_enet.pipeline.report.fits import with_remarks, with_seconds
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.settings import Settings, strategy_for
from spark_enet.pipeline.sums.adding import Sums
from spark_enet.pipeline.sums.fitting import GridOf, NeedsRows, SummedTable, fit_sums, require_sums_suffice
from spark_enet.results.encoding import Features
from spark_enet.results.fit import Fit
from spark_enet.sources.binding import is_dataframe
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.delta.source import DeltaSource
from spark_enet.sources.direct import list_directly
from spark_enet.sources.parquet.file_table import Listed
from spark_enet.sources.parquet.scan import BoundParquet
from spark_enet.sources.parquet.source import ParquetSource
from spark_enet.sources.parquet.splits import Footer, split_by_files
from spark_enet.store.checks import check_statistics
from spark_enet.store.paths import Place
from spark_enet.store.stamps import Stamp, let_clock_tick
from spark_enet.store.sums_folder import INDEX, SumsFolder

_OTHER_RECIPE = (
    "The stored statistics were for other columns, folds, filters or steps, or from another release, so every file was "
    "read again. Give each model a statisticsPath of its own."
)


def refit(dataset: Any, location: str, roles: Roles, settings: Settings, grid_of: GridOf, *, direct: bool) -> list[Fit]:
    """Raises NeedsRows where stored sums cannot serve."""
    require_sums_suffice(settings, roles)
    if isinstance(dataset, ParquetSource | DeltaSource):
        try:
            return _refit_source(dataset, location, roles, settings, grid_of)
        except Unreachable as reason:
            raise NeedsRows(f"the table's files cannot be read directly ({reason.cause})") from None
    if not is_dataframe(dataset) or dataset.isStreaming:
        raise NeedsRows("the source has no files")
    if not direct:
        raise NeedsRows("directRead is off")
    try:
        listed = list_directly(dataset, roles, most_files=math.inf)
        folder = _folder(dataset.sparkSession, location, None)
        return _Refit(folder, settings, grid_of).run(listed, Index.decode(folder.read(INDEX)))
    except Unreadable as reason:
        raise NeedsRows(f"the DataFrame's files cannot be read directly ({reason_of(reason)})") from None


def _folder(spark: Any, location: str, table: Place | None) -> SumsFolder:
    try:
        return SumsFolder.at(spark, location, table)
    except Unreachable as reason:
        raise NeedsRows(f"the driver's pyarrow cannot keep them there ({reason.cause})") from None


def _refit_source(
    source: ParquetSource | DeltaSource, location: str, roles: Roles, settings: Settings, grid_of: GridOf
) -> list[Fit]:
    if isinstance(source, DeltaSource):
        folder = _folder(source.spark, location, source.log.place)
        return _Refit(folder, settings, grid_of).run(source.listed(roles), Index.decode(folder.read(INDEX)))
    if source._unreachable is not None:
        raise source._unreachable
    folder = _folder(source.spark, location, source.place)
    index = Index.decode(folder.read(INDEX))
    listed = source.listed(roles, partial(_remembered_schema, index))
    return _Refit(folder, settings, grid_of, notes_schemas=True).run(listed, index)


def _remembered_schema(index: Index, path: str, stamp: Stamp | None) -> pa.Schema | None:
    note = index.notes.get(file_id(path, stamp))
    return schema_from_text(note.schema) if note and note.schema else None


def _features(listed: Listed, groups: Sequence[Group]) -> Features | None:
    """None for vectors of which no sums show the width yet."""
    if not listed.roles.vector:
        return Features.plain(listed.roles.features)
    width = next((group.sums.width for group in groups if group.sums.width is not None), None)
    return None if width is None else Features.packed(listed.first.name, width, listed.first.attribute_names())


@dataclass(frozen=True)
class _Refit:
    folder: SumsFolder
    settings: Settings
    grid_of: GridOf
    notes_schemas: bool = False  # for a table that takes its schema from its first file

    def run(self, listed: Listed, index: Index) -> list[Fit]:
        start = time.perf_counter()
        if (selection := listed.selection()) is None:
            raise NeedsRows("which rows a split or a sample takes from a file depends on the other files")
        check_statistics(self.folder.place, selection.roots, is_in_use=index.recipe is not None)
        inventory = Inventory(listed, selection, self.settings.seed, notes_schemas=self.notes_schemas)
        inventory.recall(index)
        entries = Entries(self.folder, inventory, listed.roles)
        reused = entries.reusable(index)
        sizing = packing.sizing_of({path: stamp.size for path, stamp in inventory.stamps.items()})

        covered = _files_of(reused)
        unread = [path for path in inventory.paths if path not in covered and not inventory.is_ruled_out(path)]
        scanner, fresh = self._read(listed, inventory, unread, _features(listed, reused), sizing)
        _account(scanner, reused, fresh, time.perf_counter() - start)
        with scanner.stage("store"):
            groups, kept, notes = _packed(entries, reused, fresh, sizing)
            sums = reduce(add, (group.sums for group in groups), Sums(listed.roles))
        if index.recipe not in (None, inventory.recipe):
            notes.append(_OTHER_RECIPE)
        try:  # a fit that fails must leave the store as it was
            fits = fit_sums(scanner, sums, self.settings, self.grid_of, rows_at_hand=True)
        except NeedsRows:  # the stored sums will show that sooner next time
            _store(entries, kept)
            raise
        with scanner.stage("store"):
            notes += _store(entries, kept)
        return [with_seconds(with_remarks(fit, notes), scanner) for fit in fits]

    def _read(
        self, listed: Listed, inventory: Inventory, paths: Sequence[str], features: Features | None, sizing: Sizing
    ) -> tuple[Scanner, list[Group]]:
        """The sums of these files, less those that their footers rule out."""
        let_clock_tick([inventory.stamps[path] for path in paths])
        source = listed.bind(inventory.to_read(paths), features)
        strategy_for(source, replace(self.settings, method="exact"))  # it refuses wrong params before any scan
        inventory.notes |= {footer.piece.path: footer.note for footer in source.footers}
        footers = [footer for footer in source.footers if not inventory.is_ruled_out(footer.piece.path)]
        scanner = Scanner(source, self.grid_of(source).folds)
        return scanner, sums_by_group(scanner, source, footers, sizing)


def _files_of(groups: Sequence[Group]) -> set[str]:
    return {path for group in groups for path in group.layout.files}


def _account(scanner: Scanner, reused: Sequence[Group], fresh: Sequence[Group], seconds: float) -> None:
    """From here on, the scanner's table is all the sums. Its cost is that of the `fresh` ones."""
    how = replace(scanner.source.how, files_read=len(_files_of(fresh)), files_reused=len(_files_of(reused)))
    scanner.source = SummedTable(scanner.source.columns, how)
    scanner.seconds = {"load": seconds - sum(scanner.seconds.values()), **scanner.seconds}
    scanner.scans = 0 if reused else 1
    scanner.part_rows = sum(group.sums.tally.read for group in fresh) if reused else 0


def _packed(
    entries: Entries, reused: list[Group], fresh: list[Group], sizing: Sizing
) -> tuple[list[Group], list[Group] | None, list[str]]:
    """The same rows' sums in fewer groups; those for the store to keep, or None to leave it alone; and why not all."""
    inventory = entries.inventory
    position = {path: at for at, path in enumerate(inventory.paths)}
    in_order = sorted([*reused, *fresh], key=lambda group: min(map(position.__getitem__, group.layout.files)))
    groups = packing.without_revealing(sizing.joined(in_order))
    entries.prepare(groups)  # now, since a bundle holds no sums of its parts
    groups = packing.bundled(groups, sizing)
    if inventory.has_changed(list(_files_of(fresh))):
        return groups, None, ["A file changed while it was read, so no statistics were stored."]
    kept, notes = [], []
    if any(group.reveals_rows for group in groups):
        notes.append(f"No statistics were stored: the sums of under {FEWEST_ROWS} rows would show the rows themselves.")
    elif groups and not (kept := packing.within_budget(groups, entries.size_with, sum(sizing.file_bytes.values()))):
        notes.append(f"No statistics were stored: they would take over {packing.MOST_SHARE:.0%} of the table's bytes.")
    return kept or groups, kept, notes


def _store(entries: Entries, kept: list[Group] | None) -> list[str]:
    """Gives a note if they could not be stored."""
    try:
        if kept is not None:
            entries.keep(kept)
    except (InputError, OSError, pa.ArrowException) as error:
        note = f"The statistics could not be stored in {entries.folder.place}: {first_line(error)}"
        logger.warning(note)
        return [note]
    return []


def sums_by_group(scanner: Scanner, source: BoundParquet, footers: Sequence[Footer], sizing: Sizing) -> list[Group]:
    """Of the files with these footers."""
    splits = split_by_files(footers, source.reader.row_bytes, source.split_mb, source.cores)
    reader = replace(source.reader, splits=splits)
    scanner.source = replace(source, reader=reader, prefers_driver=True)
    groups = scanner.scan(SumByGroup(exact_job(source, scanner.folds), scanner.folds, reader, sizing), "exact scan")
    empty = frozenset(footer.piece.path for footer in footers if not any(footer.rows))
    return [*groups, Group(Layout(empty), Sums(source.columns.roles))] if empty else groups
