"""The package's errors, warnings and logger, which show no credential; and how errors cross the JVM."""

import difflib
import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

HIDDEN = "***"
SHORTEST_SECRET = 8  # characters; a shorter one would be found in ordinary words
CREDENTIAL_NAME = r"secret|password|token|(?:access|account|private|encryption|provided)[._-]?key"
_SECRET_NAME = f"(?:{CREDENTIAL_NAME}|signature)"
# Each match ends with a secret, and its first group is what comes before.
_SECRETS = [
    re.compile(r"(://)[^/\s:@]+:(?!\d+/)[^\s@]+(?=@)"),  # s3://key:secret@bucket, but not host:8020/a@b
    re.compile(rf"([?&;](?:sig|[\w-]*(?:{_SECRET_NAME}|credential)[\w-]*)=)[^\s&;'\"]+", re.I),  # in a URL
    re.compile(rf"(\b(?:fs|spark)\.[\w.-]*{_SECRET_NAME}[\w.-]*=)[^\s'\"]+", re.I),  # one of Spark's settings
    re.compile(rf'("fs\.[\w.-]*{_SECRET_NAME}[\w.-]*":")[^"]+', re.I),  # the same, as JSON
]
_known_secrets: set[str] = set()


def keep_secret(values: Mapping[str, object]) -> None:
    """From now on, `redacted` hides those of the values whose names say that they are credentials."""
    for name, value in values.items():
        if re.search(_SECRET_NAME, name, re.I) and isinstance(value, str) and len(value) >= SHORTEST_SECRET:
            _known_secrets.add(value)


def redacted(text: str) -> str:
    """Without the credentials that this process has been given, or that a URL or a setting spells out."""
    for secret in sorted(_known_secrets, key=len, reverse=True):
        text = text.replace(secret, HIDDEN)
    return without_credentials(text)


def without_credentials(location: str) -> str:
    """A path or a URL, fit to be saved. One that has no credentials in it stays as it is."""
    for pattern in _SECRETS:
        location = pattern.sub(rf"\1{HIDDEN}", location)
    return location


def redact_record(record: logging.LogRecord) -> bool:
    """A filter for a logger."""
    record.msg, record.args = redacted(record.getMessage()), ()
    return True


logger = logging.getLogger("spark_enet")
logger.addFilter(redact_record)

# A message between these marks, raised by SQL's raise_error, comes out of `plain_errors` as an InputError.
MARK_OPEN = "<<spark_enet: "
MARK_CLOSE = " :spark_enet>>"
_MARKED = re.compile(f"{MARK_OPEN}(.*?){MARK_CLOSE}", re.DOTALL)


class SparkEnetError(Exception):
    """A failure that the package can explain."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(redacted(each) if isinstance(each, str) else each for each in args))


class InputError(SparkEnetError, ValueError):
    """Bad data, a bad param or a bad path. The message names the cause and the way out."""


class TooWide(InputError):
    """More features, or a fuller Gram matrix, than the driver can solve. Spark's own solver may still do it."""


class NotConverged(InputError):
    """A solver cannot reach the optimum of this table. A drop-in then leaves the fit to Spark's."""


class ColumnFault(InputError):
    """A scan met a column that cannot be fitted as it is. It stopped at the first, so there may be more."""


class InvalidValue(ColumnFault):
    """A scan met a null, NaN or infinity that handleInvalid does not allow."""


class InvalidLabel(InputError):
    """A scan met a `label` that the family does not take."""

    def __init__(self, message: str, label: float) -> None:
        super().__init__(message, label)
        self.label = label

    def __str__(self) -> str:
        return str(self.args[0])


class InputChanged(InputError):
    """Two scans of one fit did not see the same rows."""


class Undecided(InputError):
    """A file can be read in several ways. Each of the `choices` has the input options that would settle it."""

    def __init__(self, message: str, *choices: Mapping[str, object]) -> None:
        super().__init__(message)
        self.choices = choices


class Unreadable(InputError):
    """pyarrow cannot read a file, or not as Spark would. A DataFrame then goes through Spark."""


class Damaged(InputError):
    """A file is corrupt, or it has changed under the fit. Spark might not notice, so it is not asked."""


class Unreachable(Unreadable):
    """pyarrow cannot get at a place. Spark has connectors and credentials of its own, and so it still may.

    The `cause` names the path and the store's own reason. If the store `may_recover`, it was busy or did not answer.
    """

    def __init__(self, cause: str, way_out: str, may_recover: bool = False) -> None:
        super().__init__(cause.rstrip("."), way_out, may_recover)
        self.cause, self.way_out, self.may_recover = self.args

    def __str__(self) -> str:
        return f"{self.cause}. {self.way_out}"


class ConvergenceWarning(UserWarning):
    """The user's maxIter stopped a solver before it met its tolerance."""


class AccuracyWarning(UserWarning):
    """The fit may be further from the full-data fit than its user expects."""


class SketchWarning(AccuracyWarning):
    """The sketch is too poor for the fit, and the user's refinePasses allowed no more scans."""


class BlindSketchWarning(SketchWarning):
    """The sketch is too poor to estimate its own error."""


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name closest to `name`, or else lists the first few."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    if close := difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5):
        return f"Did you mean {by_folded[close[0]]!r}?"
    names = [repr(candidate) for candidate in by_folded.values()]
    return f"There are: {', '.join(names[:12]) or 'none'}{', ...' if len(names) > 12 else ''}."


def by_column(counts: Mapping[str, int], most: int = 8) -> str:
    """Such as 'age' (1,770), 'fare' (2): the largest first."""
    ranked = sorted(counts, key=lambda name: -counts[name])
    listed = ", ".join(f"{name!r} ({counts[name]:,})" for name in ranked[:most])
    return listed + f" and {len(ranked) - most:,} more columns" * (len(ranked) > most)


def first_line(error: BaseException) -> str:
    """The line of a Spark or Py4J error that says what went wrong, without its stack trace."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    useful = [line for line in lines if not line.startswith("An error occurred while calling")]
    return redacted(useful[0]).lstrip(": ")[:600] if useful else type(error).__name__


def reason_of(error: BaseException) -> str:
    """Why a quicker route was not taken, as a clause with no advice."""
    return error.cause if isinstance(error, Unreachable) else first_line(error).rstrip(".")


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn a marked message inside a Spark exception back into an InputError."""
    try:
        yield
    except SparkEnetError:
        raise
    except Exception as error:
        if marked := _MARKED.search(str(error)):
            raise (ColumnFault if marked[1].startswith("Column ") else InputError)(marked[1]) from None
        raise


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Report whatever Spark raises as an InputError of one line."""
    try:
        yield
    except SparkEnetError:
        raise
    except Exception as error:
        raise InputError(f"{action}: {first_line(error)}") from None
