"""Text files as decoded lines, which Spark splits among its tasks."""

import codecs
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from pyspark.sql import DataFrame, DataFrameReader, functions

from spark_enet import sql
from spark_enet.files.formats import head, refuse_unreadable
from spark_enet.files.options import InputOptions
from spark_enet.files.text.encodings import Sample, decode
from spark_enet.store.globs import literal
from spark_enet.store.paths import Place
from spark_enet.store.tables import Listing

LINE, FILE = "__line", "__file"
JAVA_NAMES = {"utf-8": "UTF-8", "utf-16-le": "UTF-16LE", "utf-16-be": "UTF-16BE"}
_SMALLEST_SAMPLE = 2**17
_THREADS = 8


def samples(listing: Listing, options: InputOptions) -> Iterator[Sample]:
    """The start of each file. Many files share the sample's size."""
    files = listing.files
    size = max(options.sample_bytes // len(files), min(_SMALLEST_SAMPLE, options.sample_bytes))

    def sample(file: Place) -> Sample:
        data = head(file, size + 1)
        refuse_unreadable(str(file), data)
        return decode(str(file), data[:size], len(data) <= size, options.encoding, options.known.encoding)

    with ThreadPoolExecutor(_THREADS) as pool:
        for start in range(0, len(files), _THREADS):
            yield from pool.map(sample, files[start : start + _THREADS])


def load(reader: DataFrameReader, listing: Listing, files: Sequence[Place], fields: Sequence[str]) -> DataFrame:
    """The string `fields` of some of the listed files, with FILE and the partition values as __p0, __p1, ..."""
    schema = ", ".join(f"{sql.name(name)} string" for name in [*fields, *listing.partitions])
    reader = reader.schema(schema)
    if len(files) == len(listing.files):
        frame = reader.load(listing.pattern)
    else:
        if listing.partitions:
            reader = reader.option("basePath", files[0].uri.rsplit("/", len(listing.partitions) + 1)[0])
        frame = reader.load([literal(file.uri) for file in files])
    partitions = [f"{sql.name(name)} AS __p{at}" for at, name in enumerate(listing.partitions)]
    return frame.selectExpr(*fields, f"_metadata.file_name AS {FILE}", *partitions)


def partition_columns(listing: Listing) -> list[str]:
    return [f"__p{at}" for at in range(len(listing.partitions))]


def read_lines(listing: Listing, files: Sequence[Place], encoding: str, line_end: str) -> DataFrame:
    """Like `load`, with the one field LINE."""
    reader = listing.place.spark.read.format("text")
    if encoding.startswith("utf-16"):
        reader = reader.options(encoding=JAVA_NAMES[encoding], lineSep=line_end)
    frame = load(reader, listing, files, [LINE])
    if encoding == "utf-8":
        return frame
    # Spark 4 knows only Unicode and Latin-1, but its text reader hands on the bytes as they are.
    if encoding in JAVA_NAMES:
        decoded = functions.expr(f"btrim(decode(binary({LINE}), '{JAVA_NAMES[encoding]}'), '\ufeff\r')")
    elif is_single_byte(encoding):
        decoded = functions.expr(from_latin1(f"decode(binary({LINE}), 'ISO-8859-1')", encoding))
    else:
        decoded = functions.udf(lambda line: bytes(line).decode(encoding, "replace"))(frame[LINE].cast("binary"))
    # explode keeps the optimizer from copying the decoding into every filter above it.
    return frame.select(functions.explode(functions.array(decoded)).alias(LINE), FILE, *partition_columns(listing))


def read_all(listing: Listing, written: Sequence[tuple[str, str]]) -> list[DataFrame]:
    """A DataFrame of lines for each encoding and line end; `written` has those of each file."""
    groups: dict[tuple[str, str], list[Place]] = {}
    for file, form in zip(listing.files, written, strict=True):
        groups.setdefault(form, []).append(file)
    return [read_lines(listing, files, *form) for form, files in groups.items()]


def is_single_byte(encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)
    return all(len(decoder("replace").decode(bytes([byte]))) == 1 for byte in range(256))


def from_latin1(value: str, encoding: str) -> str:
    """SQL that mends a string which was read as Latin-1 but written in another single-byte code page."""
    pairs = {chr(byte): bytes([byte]).decode(encoding, "replace") for byte in range(128, 256)}
    changed = {read: meant for read, meant in pairs.items() if read != meant}
    return f"translate({value}, {sql.text(''.join(changed))}, {sql.text(''.join(changed.values()))})"


def bad_line(problem: str, line: str = LINE) -> str:
    """SQL that fails with the file's name, the line and the sentence that `problem` ends."""
    return sql.fail("'In '", FILE, sql.text(", the line '"), f"substring({line}, 1, 80)", sql.text(f"' {problem}"))
