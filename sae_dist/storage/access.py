"""Reach a disk or an object store: retry what passes, and say plainly what does not."""

import contextlib
import errno
import io
import os
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar

import fsspec

from sae_dist.errors import InputError
from sae_dist.storage.web_files import WebFile
from sae_dist.support.urls import is_web, public_url

Value = TypeVar("Value")

_READ_AHEAD = 2**23
_HIDDEN_WILDCARD = "\uffff"  # no character, and so in no name
PAUSES = (0.1, 0.4, 1.5)  # seconds before each further attempt
# These have no folders, and show a file only once it is whole.
_OBJECT_STORES = {"s3", "gs", "gcs", "abfs", "memory"}
_PASSING_ERRNOS = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY, errno.EINTR}
_PASSING_ERRNOS |= {errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTUNREACH}
# By name, since importing botocore and aiohttp is slow.
_BROKEN_OFF = {"ConnectionError", "TimeoutError", "HTTPClientError", "ClientConnectionError"}
_BROKEN_OFF |= {"ClientPayloadError", "IncompleteRead", "IncompleteReadError"}
_UNREACHABLE = {"EndpointConnectionError", "ConnectTimeoutError", "ClientConnectorError"}
_NO_CREDENTIALS = {"NoCredentialsError", "PartialCredentialsError", "ProfileNotFound"}
_CLIENT_ERRORS = {"BotoCoreError", "ClientError", "ClientResponseError"}
_CLIENT_ERRORS |= {"error_perm", "error_temp", "error_reply", "SSHException", "SMBException"}
_WHERE_CREDENTIALS_GO = (
    "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, here and on every worker."
)


class StorageError(InputError, OSError):
    """A disk or a server failed. The message says where, and holds no credentials."""

    reason = ""

    def __reduce__(self) -> tuple[Any, ...]:
        # Dask's own way cannot rebuild an error with both these bases, and sends a plain one.
        return type(self), self.args, vars(self) | {"errno": self.errno}


def open_filesystem(url: str) -> tuple[Any, str]:
    """The file system remembers no listings, since other processes write there too."""
    where, s3 = public_url(url), re.search(r"(?:^|::)(s3a?)://(.*)", url, re.DOTALL)
    if s3 and re.match(r"(?!arn:)[^/]*[:@]", s3[2]):
        # Without its @ and bucket, a secret cannot be told from a path.
        where = where if "@" in s3[2] else "an S3 URL with a colon in its bucket's name"
        raise InputError(
            f"Cannot open {where}: credentials do not go in an S3 URL, where job files and lists "
            f"of processes would show them. {_WHERE_CREDENTIALS_GO}"
        )
    try:
        options = {s3[1]: {"use_listings_cache": False}} if s3 else {}
        filesystem, path = fsspec.core.url_to_fs(_with_wildcards_hidden(url), **options)
    except Exception as error:  # some file systems connect at once
        if s3 and isinstance(error, ImportError):
            raise InputError(
                f"Cannot open {where}: S3 needs the package s3fs, here and on every worker. "
                "Install sae-dist with its `s3` extra."
            ) from None
        if is_storage_failure(error):
            raise_alone(failure(error, f"Cannot open {where}"))
        reason = error if where == url or isinstance(error, ImportError) else type(error).__name__
        raise InputError(f"Cannot open {where}: {reason}") from None
    filesystem.invalidate_cache()
    return filesystem, path.replace(_HIDDEN_WILDCARD, "?")


def _with_wildcards_hidden(url: str) -> str:
    """fsspec would cut a glob at its first ?, as at a query. A query has an = too."""
    if "://" not in url or "::" in url or is_web(url):
        return url
    return re.sub(r"\?(?![^/?]*=|[^/]*@)", _HIDDEN_WILDCARD, url)


def protocols(filesystem: Any) -> set[str]:
    names = filesystem.protocol
    return {names} if isinstance(names, str) else set(names)


def is_object_store(filesystem: Any) -> bool:
    return bool(protocols(filesystem) & _OBJECT_STORES)


def kind_of(filesystem: Any, path: str) -> str | None:
    """Either "file", "directory" or None. fsspec's `isfile` says no where it could not find out."""
    if "file" in protocols(filesystem):
        return "file" if os.path.isfile(path) else "directory" if os.path.isdir(path) else None
    try:
        return str(retried(lambda: filesystem.info(path))["type"])
    except FileNotFoundError as error:
        if not is_absent(error):
            raise
        return None


def open_to_read(url: str, in_order: bool = False) -> Any:
    """By default s3fs reads 50 MB ahead, which a reader that jumps about would throw away."""
    filesystem, path = open_filesystem(url)
    if "ftp" in protocols(filesystem):  # each read costs a connection, and they are 64 kB
        return filesystem.open(path, "rb", block_size=_READ_AHEAD if in_order else 2**20)
    if is_web(url):
        return io.BufferedReader(WebFile(filesystem, path))
    if not is_object_store(filesystem):
        return filesystem.open(path, "rb")
    cache = "readahead" if in_order else "none"
    return filesystem.open(path, "rb", block_size=_READ_AHEAD, cache_type=cache)


def make_folder(filesystem: Any, path: str) -> None:
    if not is_object_store(filesystem):  # where this would make the bucket
        filesystem.makedirs(path, exist_ok=True)


def retried(action: Callable[[], Value]) -> Value:
    for pause in PAUSES:
        try:
            return action()
        except Exception as error:
            # botocore has tried such an endpoint several times already.
            if not _passes(error) or "EndpointConnectionError" in _kinds(error):
                raise
        time.sleep(pause)
    return action()


@contextlib.contextmanager
def reaching(url: str, doing: str) -> Iterator[None]:
    """Turn a failure of storage into "Cannot `doing` `url`", with the reason and a remedy."""
    try:
        yield
    except Exception as error:
        if not is_storage_failure(error):
            raise
        raise_alone(failure(error, f"Cannot {doing} {public_url(url)}"))


def attempt(url: str, doing: str, action: Callable[[], Value], absent: Any = ...) -> Value:
    """`absent`, if it is given, is the answer where there is nothing at the URL."""
    with reaching(url, doing):
        try:
            return retried(action)
        except OSError as error:
            if absent is ... or not is_absent(error):
                raise
            return absent


def raise_alone(error: Exception) -> NoReturn:
    """`from None` only hides the error being handled. A worker would still send it along, with
    the credentials that it quotes, or fail to pickle it."""
    try:
        raise error from None
    finally:
        error.__context__ = None


def is_storage_failure(error: BaseException) -> bool:
    if isinstance(error, InputError):
        return False
    return isinstance(error, OSError) or bool(_kinds(error) & (_BROKEN_OFF | _CLIENT_ERRORS))


def is_absent(error: BaseException) -> bool:
    """fsspec also raises FileNotFoundError for a missing bucket, and for any failure of HTTP."""
    return (
        isinstance(error, FileNotFoundError | NotADirectoryError)
        and _status(error) in (None, 404, 410)
        and not _lacks_bucket(error)
        and not _kinds(error) & _BROKEN_OFF
    )


def is_damage(error: BaseException) -> bool:
    """Whether a decoder raised it. Arrow's raise OSError too, but with no number."""
    return not (
        isinstance(error, PermissionError | FileNotFoundError)
        or getattr(error, "errno", None) not in (None, errno.EINVAL)
        or _kinds(error) & (_BROKEN_OFF | _CLIENT_ERRORS)
    )


def failure(error: BaseException, what: str) -> StorageError:
    reason = _explain(error)
    failed = StorageError(f"{what}: {reason}")
    failed.errno, failed.reason = getattr(error, "errno", None), reason
    return failed


def _explain(error: BaseException) -> str:
    """Never in a server's or a client's own words, which may quote a key or a signed URL."""
    kinds, status, number = _kinds(error), _status(error), getattr(error, "errno", None)
    if number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "the disk is full, or a quota is used up. Free some space, or choose another place."
    if _lacks_bucket(error):
        return "its bucket does not exist. Check the name and AWS_ENDPOINT_URL, or make the bucket."
    if kinds & _NO_CREDENTIALS:
        return f"no credentials were found. {_WHERE_CREDENTIALS_GO}"
    if kinds & {"error_perm", "AuthenticationException"}:  # FTP's and SFTP's refusals
        return "access was denied. Check the credentials and the path, or choose another place."
    if status in (401, 403) or (status and isinstance(error, PermissionError)):
        return "access was denied. Check the credentials, their expiry and what they may do there."
    if isinstance(error, PermissionError):
        return (
            "access was denied. Close it if another program has it open, check its permissions, or "
            "choose another place."
        )
    if kinds & _UNREACHABLE:
        setting = " (AWS_ENDPOINT_URL)" * ("BotoCoreError" in kinds)
        return f"the server cannot be reached. Check its address{setting} and the network."
    if is_absent(error):
        return "it, or a file in it, is not there. Check the path."
    own_words = getattr(error, "strerror", None) or str(error)
    reason = own_words if own_words and not re.search("://|[?@]", own_words) else None
    if status or kinds & _CLIENT_ERRORS:
        reason = status and f"the server answered {status} {_s3_code(error)}".strip()
    reason = (reason or type(error).__name__).rstrip(".")
    return f"{reason}. Check the disk or server, and its connection, then try again."


def _passes(error: BaseException) -> bool:
    if isinstance(error, InputError):
        return False
    if (status := _status(error)) and status >= 400:
        return status in (408, 429, 500, 502, 503, 504) or isinstance(error, TimeoutError)
    if getattr(error, "winerror", None) in (5, 32, 33):  # another program has it open for a moment
        return True
    return getattr(error, "errno", None) in _PASSING_ERRNOS or bool(_kinds(error) & _BROKEN_OFF)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _kinds(error: BaseException) -> set[str]:
    return {kind.__name__ for cause in _causes(error) for kind in type(cause).__mro__}


def _s3_answer(error: BaseException) -> dict[str, Any]:
    # s3fs does not always name botocore's error as the cause.
    answers = (getattr(each, "response", None) for each in (*_causes(error), error.__context__))
    return next((answer for answer in answers if isinstance(answer, dict)), {})


def _s3_code(error: BaseException) -> str:
    code = str(_s3_answer(error).get("Error", {}).get("Code"))
    return code if code.isalpha() and code != "None" else ""


def _lacks_bucket(error: BaseException) -> bool:
    return _s3_code(error) == "NoSuchBucket"


def _status(error: BaseException) -> int | None:
    of_http = (getattr(cause, "status", None) for cause in _causes(error))
    of_s3 = _s3_answer(error).get("ResponseMetadata", {}).get("HTTPStatusCode")
    return next((status for status in (of_s3, *of_http) if isinstance(status, int)), None)
