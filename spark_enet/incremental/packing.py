"""Which groups' sums are kept, so that a refit reads few entries and the store stays small."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add

from spark_enet.incremental.groups import Group, Layout, Sizing

MOST_SHARE = 0.02  # of the table's bytes, for the whole store
GROUPS_SHARE = 0.015  # the rest is for the bundles and the index
ONE_BLOCK = 4096  # bytes; a store of one group may always take this much
MOST_GROUPS = 1024  # more would take long to list and to write
MOST_BYTES = 256 << 20  # of all the groups, since a first run holds them on the driver
BUNDLE = 16  # groups


def sizing_of(file_bytes: Mapping[str, int]) -> Sizing:
    total = max(sum(file_bytes.values()), 1)
    return Sizing(file_bytes, min(GROUPS_SHARE, MOST_BYTES / total), total / MOST_GROUPS)


def without_revealing(groups: list[Group]) -> list[Group]:
    """Of `joined` groups only the last can have too few rows. It joins those before it."""
    groups = list(groups)
    while len(groups) > 1 and groups[-1].reveals_rows:
        groups[-2:] = [groups[-2] + groups[-1]]
    return groups


def bundled(groups: Sequence[Group], sizing: Sizing) -> list[Group]:
    """Each BUNDLE loose groups become one, so that the next run reads one entry for them all."""
    loose = [at for at, group in enumerate(groups) if not group.layout.is_bundle and not sizing.is_small(group)]
    kept = dict(enumerate(groups))
    for start in range(0, len(loose) - BUNDLE + 1, BUNDLE):
        parts = [kept.pop(at) for at in loose[start : start + BUNDLE]]
        whole = reduce(add, parts)
        kept[loose[start]] = Group(Layout(whole.layout.files, True, tuple(part.layout for part in parts)), whole.sums)
    return [kept[at] for at in sorted(kept)]


def within_budget(groups: Sequence[Group], size_of: Callable[[Sequence[Group]], int], table_bytes: int) -> list[Group]:
    """Bundles give up their parts, and then neighbours are joined, until the store is small enough; or none is left.

    The newest bundles go first, since a window that slides will need the parts of the oldest.
    """
    groups, budget = list(groups), MOST_SHARE * table_bytes
    while groups and size_of(groups) > (budget if len(groups) > 1 else max(budget, ONE_BLOCK)):
        if with_parts := [at for at, group in enumerate(groups) if group.layout.parts]:
            for at in with_parts[len(with_parts) // 2 :]:
                groups[at] = replace(groups[at], layout=replace(groups[at].layout, parts=()))
        elif len(groups) > 1:
            groups = [reduce(add, groups[at : at + 2]) for at in range(0, len(groups), 2)]
        else:
            return []
    return groups
