"""Splitting delimited text into fields, by one grammar in Python (for the sample) and in SQL (for the scan)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from spark_enet import sql
from spark_enet.sql import PADDING

trim_sql = sql.SPARK.trim
_DOUBLED = r'"[^"]*(?:""[^"]*)*"'
# Spark's own writer escapes a quote with a backslash.
_BACKSLASHED = r'"[^"\\]*(?:\\.[^"\\]*)*"'
_LINE_END = re.compile(r"\r\n|\r|\n")


@dataclass(frozen=True)
class Record:
    line: int
    text: str
    fields: list[str]

    @property
    def filled(self) -> int:
        return len(self.fields) - self.fields.count("")

    @property
    def multiline(self) -> bool:
        return "\n" in self.text or "\r" in self.text


def any_of(characters: str) -> str:
    """The inside of a character class that Python and Java read alike."""
    return "".join(f"\\u{ord(character):04x}" for character in characters)


def records(text: str, separator: str, first_line: int = 1) -> Iterator[Record]:
    """The rows that are not empty, with their fields unquoted and trimmed."""
    field = re.compile(_field(separator, r"|\r\n|\r|\n|\Z"))
    position, line = 0, first_line
    while position < len(text):
        end = _LINE_END.search(text, position)
        written = text[position : end.start() if end else None]
        if '"' in written:
            start, fields = position, []
            while match := field.match(text, position):
                fields.append(_unquoted(match[1]))
                position = match.end()
                if match[2] in ("\r\n", "\r", "\n", ""):
                    break
            written = text[start:position].rstrip("\r\n")
            if separator == " " and not fields[-1] and written.endswith((" ", "\t")):
                fields.pop()
        else:
            pieces = re.split("[ \t]+", written.strip(PADDING)) if separator == " " else written.split(separator)
            fields = [piece.strip(PADDING) for piece in pieces]
            position = end.end() if end else len(text)
        if any(fields):
            yield Record(line, written, fields)
        line += 1 + len(_LINE_END.findall(written))


def fields_sql(line: str, separator: str) -> str:
    """An array of the fields of the SQL string `line`. A line pays only for the quotes and padding that it has."""
    if separator == " ":
        line, pattern = trim_sql(line), "[ \t]+"
    else:
        # Java splits without a regular expression on one character, or on an escaped one.
        pattern = separator if separator.isalnum() else "\\" + separator
    split = f"split({line}, {sql.text(pattern)})"
    quoted = f"regexp_extract_all(concat({line}, {sql.text(separator)}), {_for_java(_field(separator))}, 1)"
    inside = "substring(v, 2, length(v) - 2)"
    unquoted = (
        f"CASE WHEN NOT startswith(v, '\"') THEN v "
        f"""WHEN v RLIKE {_for_java(f"^{_DOUBLED}$")} THEN replace({inside}, '""', '"') """
        f"WHEN v RLIKE {_for_java(f'^{_BACKSLASHED}$')} THEN replace({inside}, {sql.text(chr(92) + chr(34))}, '\"') "
        "ELSE v END"
    )
    padded = sql.text(f"[{any_of(PADDING.replace(separator, ''))}]")
    return (
        f"CASE WHEN contains({line}, '\"') THEN transform({quoted}, v -> {trim_sql(unquoted)}) "
        f"WHEN {line} RLIKE {padded} THEN transform({split}, v -> {trim_sql('v')}) ELSE {split} END"
    )


def blank_sql(line: str, separator: str = " ") -> str:
    return f"{line} RLIKE " + sql.text("^[" + any_of(PADDING + separator + '"') + "]*$")


def _field(separator: str, other_ends: str = "") -> str:
    stop = any_of(" \t" if separator == " " else separator)
    if separator == " ":
        return f"[{stop}]*({_DOUBLED}|{_BACKSLASHED}|[^{stop}\\r\\n]*)([{stop}]+{other_ends})"
    # Spaces are matched only beside quotes: elsewhere a long run of them would backtrack.
    return f'(?: *(?="))?({_DOUBLED}|{_BACKSLASHED}|[^{stop}\\r\\n]*) *([{stop}]{other_ends})'


def _for_java(pattern: str) -> str:
    # Java recurses once per repeat of a group unless it is possessive, which Python 3.10 cannot parse.
    return sql.text(pattern.replace(')*"', ')*+"'))


def _unquoted(value: str) -> str:
    if value.startswith('"'):
        if re.fullmatch(_DOUBLED, value):
            value = value[1:-1].replace('""', '"')
        elif re.fullmatch(_BACKSLASHED, value):
            value = value[1:-1].replace('\\"', '"')
    return value.strip(PADDING)
