"""Which encoding the start of a file is in."""

import codecs
import re
from dataclasses import dataclass

from spark_enet.errors import InputError

_MARKS = {codecs.BOM_UTF8: "utf-8", codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
# Western text has an accent here and there; Cyrillic, Greek and East Asian code pages give runs of high bytes.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|(?<![A-Za-z])[\x80-\xff]{3}(?![A-Za-z])|[\x81\x8d\x8f\x90\x9d]")
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|[\xe2-\xef][\x80-\xbf]{2}")
_LINE_END = re.compile(r"\r\n|\r|\n")


@dataclass(frozen=True)
class Sample:
    """The first whole lines of a file. `complete` says that nothing follows them."""

    file: str
    text: str
    encoding: str
    complete: bool

    @property
    def lines(self) -> list[str]:
        return _LINE_END.split(self.text)

    @property
    def line_end(self) -> str:
        return "\r" if "\r" in self.text and "\n" not in self.text else "\n"


def decode(file: str, data: bytes, complete: bool, declared: str | None = None, before: str | None = None) -> Sample:
    """A file that is not Unicode is in the encoding of the one `before`, if that is known."""
    encoding = _encoding(file, data, declared, before)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data, final=complete)
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        raise InputError(
            f"{_place(file, data, start)} is not valid {encoding}. Name the file's encoding with --encoding, "
            "or save it again as UTF-8 if it mixes two."
        ) from None
    if not complete:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
        if not text:
            raise InputError(f"The first line of {file} is longer than the sampled start. Raise --sample-mb.")
    return Sample(file, text.lstrip("\ufeff"), encoding, complete)


def _encoding(file: str, data: bytes, declared: str | None, before: str | None) -> str:
    name = codecs.lookup(declared).name if declared else None
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)) or (name or "").startswith("utf-32"):
        raise InputError(f"{file} is in UTF-32, which cannot be read. Save it as UTF-8.")
    for mark, marked in _MARKS.items():
        if data.startswith(mark):
            return marked
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if name == "utf-16" or (name is None and abs(even - odd) > len(data[:2000]) / 4):
        return "utf-16-be" if even > odd else "utf-16-le"
    if name:
        return "utf-8" if name == "utf-8-sig" else name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError as error:
        if before and not codecs.lookup(before).name.startswith("utf"):
            return codecs.lookup(before).name
        if _NOT_WESTERN.search(data) or _UTF8_LETTER.search(data):
            raise InputError(
                f"{_place(file, data, error.start)} is not UTF-8, and the file does not look like Windows-1252. "
                "Name its encoding with --encoding (such as cp1252, cp1251, gbk or cp932), "
                "or save it again as UTF-8 if it mixes two."
            ) from None
        return "cp1252"
    return "utf-8"


def _place(file: str, data: bytes, offset: int) -> str:
    line = data.count(b"\n", 0, offset) + 1
    return f"Line {line} of {file}, at {repr(data[max(offset - 8, 0) : offset + 8])[1:]},"
