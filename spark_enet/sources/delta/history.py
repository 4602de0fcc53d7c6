"""Which version of a Delta table was the newest at a given time.

By the Delta protocol a commit's time is its in-commit timestamp, if the table has those, and else the modification
time of its file in the log. deltalake's own search trusts those times even in a copy of the table, which has lost them.
"""

import json
import re
from bisect import bisect_right
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from spark_enet.errors import InputError
from spark_enet.store.paths import Place

LONGEST_COMMIT_MS = 10 * 60 * 1000  # from a writer's note of the time to the arrival of its file
_COMMIT = re.compile(r"\d{20}\.json")


class History:
    """The commits that are still in the log. Times are milliseconds since 1970."""

    def __init__(self, table: Place, configuration: Mapping[str, str]) -> None:
        self.table, self.storage, self.configuration = table, table.storage, configuration
        listed = self.storage.listing((table / "_delta_log").key)
        self.files = {int(file.base_name[:20]): file for file in listed if _COMMIT.fullmatch(file.base_name)}

    def version_at(self, moment: datetime) -> int:
        time, versions = int(1000 * moment.timestamp()), sorted(self.files)
        if self.configuration.get("delta.enableInCommitTimestamps", "").lower() == "true":
            first = int(self.configuration.get("delta.inCommitTimestampEnablementVersion", 0))
            stamped = [version for version in versions if version >= first]
            if count := bisect_right(stamped, time, key=lambda version: self._info(version)["inCommitTimestamp"]):
                return stamped[count - 1]
            versions = [version for version in versions if version < first]
        count = bisect_right(self._modification_times(versions), time)
        self._require_original_times(versions, count, moment)
        if not count:
            raise InputError(f"The Delta table {self.table} has no version as early as {moment}.")
        return versions[count - 1]

    def _modification_times(self, versions: list[int]) -> list[int]:
        """Where a writer's clock was behind, its commit counts as just after the one before, as in Spark."""
        times: list[int] = []
        for version in versions:
            modified = self.files[version].mtime_ns // 10**6
            times.append(max(modified, times[-1] + 1) if times else modified)
        return times

    def _require_original_times(self, versions: list[int], count: int, moment: datetime) -> None:
        """Refuse if the writers' own notes of the time put another number of commits before the moment.

        A copy of a table has new files, whose times say nothing of its commits.
        """
        time = 1000 * moment.timestamp()
        for version in versions[max(count - 1, 0) : count + 1]:
            noted, modified = self._info(version).get("timestamp"), self.files[version].mtime_ns / 10**6
            if noted is None or abs(noted - modified) <= LONGEST_COMMIT_MS or (noted <= time) == (modified <= time):
                continue
            by_notes = bisect_right(versions, time, key=lambda each: self._info(each).get("timestamp", noted))
            found = f"it was at version {versions[by_notes - 1]}" if by_notes else "it had no version as early as that"
            raise InputError(
                f"The files in the log of {self.table} do not have the times of their commits, as after a copy, so "
                f"timestamp={moment} is ambiguous. By the commits' own notes, {found}. Give a version instead."
            )

    def _info(self, version: int) -> dict[str, Any]:
        """A commit's commitInfo, which is optional."""
        lines = self.storage.read((self.table / "_delta_log" / self.files[version].base_name).path).splitlines()
        actions = (json.loads(line) for line in lines if b'"commitInfo"' in line)
        return next((action["commitInfo"] for action in actions if action.get("commitInfo")), {})
