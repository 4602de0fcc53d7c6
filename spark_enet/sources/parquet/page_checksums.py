"""Page checksums for pyarrow 14, which cannot verify them. A page's header is a struct in Thrift's compact form."""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pyarrow as pa

PYARROW_VERIFIES = int(pa.__version__.partition(".")[0]) >= 15
_SIZE, _CRC = 3, 4  # fields of PageHeader
_STOP, _INTEGERS, _BINARY, _STRUCT = 0, (4, 5, 6), 8, 12
_FIXED_BYTES = {1: 0, 2: 0, 3: 1, 7: 8}  # true, false, byte and double
_HEADER_BYTES = (1 << 12, 1 << 24)  # statistics can make a header long


def _varint(stream: Iterator[int]) -> int:
    value = shift = 0
    while (byte := next(stream)) & 0x80:
        value, shift = value | (byte & 0x7F) << shift, shift + 7
    return value | byte << shift


def _integer(stream: Iterator[int]) -> int:
    return (zigzag := _varint(stream)) >> 1 ^ -(zigzag & 1)


def _struct(stream: Iterator[int]) -> dict[int, int]:
    """Its integer fields, by number."""
    fields, number = {}, 0
    while (byte := next(stream)) != _STOP:
        number, kind = number + (byte >> 4) if byte >> 4 else _integer(stream), byte & 0x0F
        if kind in _INTEGERS:
            fields[number] = _integer(stream)
        elif kind == _STRUCT:
            _struct(stream)
        else:
            for _ in range(_varint(stream) if kind == _BINARY else _FIXED_BYTES[kind]):
                next(stream)
    return fields


def _header(file: pa.NativeFile, position: int, end: int) -> tuple[dict[int, int], int]:
    """The fields, and where the page's data begins."""
    for size in _HEADER_BYTES:
        with suppress(StopIteration, KeyError, RecursionError):
            stream: Any = iter(window := file.read_at(min(size, end - position), position))
            if (fields := _struct(stream)).get(_SIZE, -1) >= 0:
                return fields, position + len(window) - stream.__length_hint__()
    raise pa.ArrowInvalid(f"the page header at byte {position:,} is corrupt")


def bounds_of(chunk: Any) -> tuple[int, int]:
    """Where a column chunk's pages start and stop in its file."""
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    return start, start + chunk.total_compressed_size


def verify(file: pa.NativeFile, chunk: Any) -> None:
    """Raise ArrowInvalid if a page of the column chunk fails its checksum. A writer gives every page one, or none."""
    position, end = bounds_of(chunk)
    while position < end:
        fields, start = _header(file, position, end)
        if _CRC not in fields:
            return
        if zlib.crc32(file.read_at(min(fields[_SIZE], end - position), start)) != fields[_CRC] % 2**32:
            raise pa.ArrowInvalid(f"the page at byte {position:,} fails its checksum")
        position = start + fields[_SIZE]
