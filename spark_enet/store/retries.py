"""What a store's error means: whether the request is worth another try, and else what the user can do.

The S3 client's own retries cannot tell. They treat a bad certificate and a closed port like a busy store.
"""

import errno
import itertools
import random
import re
import time
from collections.abc import Callable
from typing import TypeVar

from spark_enet.errors import Unreachable, first_line

T = TypeVar("T")

BUSY_TRIES = 10  # with these pauses, about 10 seconds in all
NO_CONNECTION_TRIES = 5  # under a second, since a wrong address is the likelier cause
FIRST_PAUSE, LONGEST_PAUSE = 0.05, 4.0  # seconds

_MISSING = re.compile("NO_SUCH_KEY|RESOURCE_NOT_FOUND|BlobNotFound|PathNotFound")
_NO_BUCKET = re.compile("NO_SUCH_BUCKET|ContainerNotFound|FilesystemNotFound|[Bb]ucket .* not found")
_NO_CONNECTION = re.compile(r"curlCode: [567]\b|Could(n't| not) (connect|resolve)|Connection refused")
_CERTIFICATE = re.compile(r"curlCode: (51|58|60|77)\b|(?i:certificate)")
_BUSY = re.compile(
    r"SLOW_DOWN|THROTTLING|UNAVAILABLE|INTERNAL|NETWORK_CONNECTION|TIMEOUT|RESOURCE_EXHAUSTED|DEADLINE_EXCEEDED"
    r"|ServerBusy|InternalError|OperationTimedOut|(status|Azure Error:.*) (5\d\d|408|429)\b"
    r"|curlCode|[Tt]imed? ?out|reset by peer|Broken pipe"
)
_BUSY_ERRNOS = {errno.EAGAIN, errno.EBUSY, errno.EIO, errno.ETIMEDOUT, errno.ECONNRESET}
_CREDENTIALS = (
    "Check the path, and that pyarrow has credentials for it: in Spark's Hadoop settings, in the environment, or from "
    "the machine's own role."
)


def retried(request: Callable[[], T], action: str, names: str) -> T:
    """The request's result. After a passing error it is made again, with pauses that double.

    A lasting error is raised as Unreachable, or as FileNotFoundError. `action` says what was tried, and on which path.
    The store's message quotes the path, so the `names` in that are not taken for its reason.
    """
    for tries in itertools.count(1):
        try:
            return request()
        except (FileNotFoundError, NotADirectoryError):
            raise
        except OSError as error:
            reason = _without_names(str(error), names)
            if _MISSING.search(reason):
                raise FileNotFoundError(errno.ENOENT, f"Cannot {action}") from None
            most = _tries_for(reason, error.errno)
            if tries >= most:
                raise Unreachable(f"Cannot {action}: {first_line(error)}", _way_out(reason, most), most > 1) from None
        pause = min(FIRST_PAUSE * 2 ** (tries - 1), LONGEST_PAUSE)
        time.sleep(pause * random.uniform(0.5, 1.0))  # so that many tasks do not all come back at once
    raise AssertionError


def _without_names(message: str, path: str) -> str:
    bucket, _, key = path.partition("/")
    return message.replace(path, "").replace(f"'{key}", "'").replace(f"'{bucket}'", "''")


def _tries_for(reason: str, number: int | None) -> int:
    if _CERTIFICATE.search(reason):
        return 1
    if _NO_CONNECTION.search(reason):
        return NO_CONNECTION_TRIES
    return BUSY_TRIES if number in _BUSY_ERRNOS or _BUSY.search(reason) else 1


def _way_out(reason: str, tries: int) -> str:
    if tries > 1:
        return f"That was tried {tries} times. Check the store's address and the network, or run again later."
    if _CERTIFICATE.search(reason):
        return "Check the store's address, and that this machine trusts whoever signed its certificate."
    return "Check the bucket's name." if _NO_BUCKET.search(reason) else _CREDENTIALS
