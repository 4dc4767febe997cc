"""`pip install` into this Python's environment, through uv where that can stand in for pip.

uv takes seconds where pip takes minutes, but it does not read pip's settings. So they are passed
on, and pip itself installs if there is one that uv lacks, or if uv cannot be had or fails.
"""

import ast
import os
import subprocess
import sys

PIP = [sys.executable, "-m", "pip"]
UV = [sys.executable, "-m", "uv"]

# Variables, not flags: an index's address may hold a password, and anyone can list flags.
VARIABLES = {
    "index-url": ["UV_DEFAULT_INDEX"],
    "extra-index-url": ["UV_INDEX"],
    "find-links": ["UV_FIND_LINKS"],
    "constraint": ["UV_CONSTRAINT"],
    "trusted-host": ["UV_INSECURE_HOST"],
    "cert": ["SSL_CERT_FILE"],
    "client-cert": ["SSL_CLIENT_CERT"],
    "proxy": ["HTTP_PROXY", "HTTPS_PROXY"],
    "timeout": ["UV_HTTP_TIMEOUT"],
    "default-timeout": ["UV_HTTP_TIMEOUT"],
}
LISTS = {"extra-index-url": " ", "find-links": ",", "constraint": " ", "trusted-host": " "}
IRRELEVANT = {"disable-pip-version-check", "progress-bar", "require-virtualenv", "root-user-action"}


def pip_settings() -> dict[str, str]:
    """What `pip install` would take from its files and the environment."""
    listed = subprocess.check_output([*PIP, "config", "list"], text=True)
    pairs = [line.split("=", 1) for line in listed.splitlines()]
    return {
        key.removeprefix(section): ast.literal_eval(value)
        for section in ("global.", "install.", ":env:.")  # a later one overrides
        for key, value in pairs
        if key.startswith(section)
    }


def uv_variables(settings: dict[str, str]) -> dict[str, str] | None:
    """The same settings for uv, or None if one has no counterpart."""
    if settings.keys() - VARIABLES.keys() - IRRELEVANT:
        return None
    variables = {"UV_INDEX_STRATEGY": "unsafe-best-match"}  # as pip: the newest on any index
    for key, value in settings.items():
        for name in VARIABLES.get(key, []):
            variables[name] = LISTS[key].join(value.split()) if key in LISTS else value
    return variables


def install(arguments: list[str]) -> int:
    variables = uv_variables(pip_settings())
    pip = [*PIP, "install", "--quiet"]
    if variables and subprocess.call([*pip, "--only-binary=uv", "uv"]) == 0:
        uv = [*UV, "pip", "install", "--quiet", "--python", sys.executable]
        if subprocess.call([*uv, *arguments], env=os.environ | variables) == 0:
            return 0
    print("Installing with pip, which takes a few minutes.", file=sys.stderr)
    return subprocess.call([*pip, *arguments])


if __name__ == "__main__":
    sys.exit(install(sys.argv[1:]))
