"""Column names as people type them."""

import unicodedata
from collections.abc import Sequence

from spark_enet.sql import PADDING


def folded(name: str) -> str:
    """The form in which two spellings of one name are equal."""
    return unicodedata.normalize("NFC", name.strip(PADDING)).casefold()


def distinct_names(written: Sequence[str]) -> list[str]:
    """Trimmed names that Spark can tell apart: an empty one becomes _cN, and a repeat gets its position."""
    names: list[str] = []
    originals = {folded(name) for name in written}
    taken: set[str] = set()
    for position, original in enumerate(written):
        name = original.strip(PADDING) or f"_c{position}"
        while folded(name) in taken or (folded(name) != folded(original) and folded(name) in originals):
            name = f"{name}_{position}"
        taken.add(folded(name))
        names.append(name)
    return names


def shown(value: str) -> str:
    """A value as an error message quotes it."""
    return repr(value if len(value) <= 80 else value[:77] + "...")
