"""A file's first bytes, and which format it is in: by those where they tell, and else by its name."""

import bz2
import gzip
import posixpath
import re
import zlib

from spark_enet.errors import InputError, explained
from spark_enet.store.globs import literal
from spark_enet.store.paths import Place

_SUFFIXES = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".psv"), "csv"),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), "json"),
    **dict.fromkeys((".libsvm", ".svm", ".svmlight"), "libsvm"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    ".orc": "orc",
}
_UNREADABLE = {
    b"PK\x03\x04": "is a zip archive or an Excel workbook. Unpack it, or save the sheet as CSV.",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook. Save the sheet as CSV.",
    b"\x1f\x8b": "is compressed with gzip. Spark unpacks it only if its name ends in .gz, so rename it.",
    b"\xfd7zXZ": "is compressed with xz, which Spark cannot read. Unpack it, or use gzip or bzip2.",
    b"Obj\x01": "is an Avro file. Register it as a catalog table, or convert it to Parquet.",
    b"ARROW1": "is an Arrow file. Convert it to Parquet.",
    b"SQLite format": "is a SQLite database. Export the table as CSV.",
}
_LIBSVM = re.compile(rb"[-+.\deE]+([ \t]+qid:\d+)?([ \t]+\d+:[^\s:,;]+)+\s*(#.*)?")
COMPRESSED = (".gz", ".bz2", ".deflate", ".zst", ".zstd", ".lz4", ".snappy")


def suffix(file: str) -> str:
    """The file's extension, without that of its compression."""
    stem, last = posixpath.splitext(file.lower())
    return posixpath.splitext(stem)[1] if last in COMPRESSED else last


def format_by_name(file: str) -> str | None:
    return _SUFFIXES.get(suffix(file))


def detect_format(file: str, start: bytes) -> str:
    if start.startswith(b"PAR1") and b"\x15" in start[4:5]:
        return "parquet"
    if re.match(rb"ORC[^ -~]", start) and format_by_name(file) is None:
        return "orc"
    refuse_unreadable(file, start)
    if named := format_by_name(file):
        return named
    text = start.replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if re.match(rb'(\[\s*)?\{\s*"', text):
        return "json"
    if any(_LIBSVM.fullmatch(line) for line in text.splitlines()[:20]):
        return "libsvm"
    if 20 * len(re.findall(rb"[\x01-\x08\x0e-\x1a]", text)) > len(text):
        raise InputError(f"{file} is not text, Parquet or ORC. If it is one of them after all, set --format.")
    return "csv"


def refuse_unreadable(file: str, start: bytes) -> None:
    for magic, advice in _UNREADABLE.items():
        if start.startswith(magic):
            raise InputError(f"{file} {advice}")


def head(file: Place, size: int) -> bytes:
    """The first `size` bytes, decompressed, or all if there are fewer."""
    if not file.on_disk or file.name.endswith(COMPRESSED[2:]):
        return _head_by_spark(file, size)[:size]
    opener = gzip.open if file.name.endswith(".gz") else bz2.open if file.name.endswith(".bz2") else open
    try:
        with opener(file.path, "rb") as stream:
            return stream.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {file}: {error}.") from None


def _head_by_spark(file: Place, size: int) -> bytes:
    # Spark's text reader does not decode, so lines joined again are the file's bytes.
    with explained(f"Cannot read {file}"):
        lines = file.spark.read.text(literal(file.uri), lineSep="\n").selectExpr(f"substring(binary(value), 1, {size})")
        count = 32
        while True:
            rows = lines.limit(count).collect()
            data = b"\n".join(bytes(row[0]) for row in rows)
            if len(data) >= size or len(rows) < count:
                break
            count = int(count * 1.25 * size / len(data)) + 32
    # The reader takes half of UTF-16's last line end.
    return data + b"\n" if data.endswith(b"\x00") and len(data) % 2 else data
