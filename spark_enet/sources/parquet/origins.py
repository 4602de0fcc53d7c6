"""Which row group each row came from. Equal rows then get the same folds, however the files are shared out."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from zlib import crc32

import numpy as np

from spark_enet.core.data.blocks import Block

_WITHIN_TABLE = re.compile(r"(?<![^/])([^/]*=[^/]*/)*[^/]*$")  # a file's partition folders and its name


class Origins:
    """A reader notes the rows that it takes from each row group, before they are cut or joined into blocks."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[int, int]] = deque()

    def note(self, path: str, group: int, rows: int) -> None:
        """The table may be copied elsewhere, and its rows keep their origins."""
        name = _WITHIN_TABLE.search(path)
        assert name is not None
        self._waiting.append((crc32(name[0].encode(errors="replace")) << 32 | group, rows))

    def marked(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """The blocks must have the noted rows, in their order."""
        for block in blocks:
            origin, start = np.empty(len(block), dtype=np.uint64), 0
            while start < len(block):
                number, rows = self._waiting.popleft()
                origin[start : start + rows] = number
                start += rows
                if start > len(block):
                    self._waiting.appendleft((number, start - len(block)))
            yield replace(block, origin=origin)
