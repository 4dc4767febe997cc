"""URLs as they may be shown and recorded."""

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
