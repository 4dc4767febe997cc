"""Paths and URLs as text: made absolute, and made fit to be shown and recorded."""

import os
import posixpath
import re

_CREDENTIALS = re.compile(
    r"""
    (?:(?<=s3://)|(?<=s3a://)) (?!arn:) [^/:]*:(?!:) .* @   # a secret key may hold any character
    | (?<=://) [^/?]* @
    | (?<=://) [^/:\[]* : (?!:|\d+(?:[/?]|$)) [^@]* @(?:[^/]*@)?   # a password with / or ?, no port
    | \? [^/?]* = .*                                        # a signature
    """,
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
_WEB_QUERY = re.compile(r"(https?://[^?]*)\?.*", re.IGNORECASE | re.DOTALL)


def public_url(url: str) -> str:
    """The URL without the password or signature that it, or any link of its chain, may carry."""
    return _WEB_QUERY.sub(r"\1", _CREDENTIALS.sub("", url)) if "://" in url else url


def absolute_url(path: str | os.PathLike[str]) -> str:
    """A form of `path` that means the same to a worker with another working folder."""
    text = os.fspath(path)
    return text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text))


def is_web(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def beside(url: str, relative: str) -> str:
    """A path relative to the file at `url`. A signature is that file's alone, so it is dropped."""
    scheme, _, rest = _WEB_QUERY.sub(r"\1", url).rpartition("://")
    host, _, path = rest.partition("/")
    return f"{scheme}://{host}" + posixpath.normpath(f"/{path}/../{relative}")


def relocated(url: str, path: str, other: str) -> str:
    """The URL of `other`, on the file system where `url` stands for `path`.

    A file system's own paths may lack its host, port and credentials, and the rest of a chain.
    """
    own, wanted, links = path.split("/"), other.split("/"), url.split("::")
    if re.search(r"\[[^\]/]*::", url):  # an IPv6 address, and no chain
        links = [url]
    place = next((place for place, link in enumerate(links) if "://" in link), 0)
    link, query = links[place], ""
    if "?" not in path and (found := re.fullmatch(r"(.*)(\?[^/?@]*=.*)", link, re.DOTALL)):
        link, query = found.groups()
    head = link.rstrip("/").split("/") if path else link.removesuffix("/").split("/")
    while own and head and own[-1] == head[-1]:
        own, head = own[:-1], head[:-1]
    links[place] = "/".join([*head, *wanted[len(own) :]]) + query
    return "::".join(links)
