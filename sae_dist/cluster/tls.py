"""The client's certificates, and what is wrong with them when a connection fails."""

import os
import socket
import ssl
from dataclasses import asdict, dataclass
from urllib.parse import urlsplit

from distributed import Security

from sae_dist.errors import InputError

# Each file's attribute in Dask's `Security`, its flag, and its key in Dask's configuration.
_FILES = {
    "tls_ca_file": ("--tls-ca-file", "ca-file"),
    "tls_client_cert": ("--tls-cert", "client.cert"),
    "tls_client_key": ("--tls-key", "client.key"),
}
_HOW = (
    "Give --tls-ca-file, --tls-cert and --tls-key, or set ca-file, client.cert and client.key "
    "under distributed.comm.tls in Dask's configuration."
)
_ENCRYPTED = ("tls://", "wss://")


@dataclass(frozen=True)
class Certificates:
    """Paths. What is not given comes from Dask's configuration."""

    tls_ca_file: str | None = None
    tls_client_cert: str | None = None
    tls_client_key: str | None = None

    def given(self) -> dict[str, str]:
        return {name: path for name, path in asdict(self).items() if path is not None}


def security_of(certificates: Certificates) -> Security:
    given = {name: os.path.expanduser(path) for name, path in certificates.given().items()}
    return Security(require_encryption=True if given else None, **given)


def secured(address: str, security: Security, certificates: Certificates) -> str:
    """The address to connect to, once the certificates that it needs are known to load."""
    if "://" not in address and security.require_encryption:
        address = f"tls://{address}"
    if address.startswith(_ENCRYPTED):
        _check_files(security)
    elif security.require_encryption:
        asks = "A --tls flag" if certificates.given() else "Dask's configuration"
        raise InputError(
            f"{asks} asks for TLS, but the scheduler's address does not start with tls://, so "
            "nothing would be encrypted. Start the scheduler with TLS, and give that address."
        )
    return address


def diagnose(address: str, security: Security) -> str:
    """Why TLS fails, from a handshake of our own, as Dask mostly reports just a time-out."""
    if not address.startswith("tls://"):
        return ""
    try:
        parts = urlsplit(address)
        plain = socket.create_connection((parts.hostname, parts.port or 0), timeout=3)
    except (OSError, ValueError):
        return ""
    context = security.get_connection_args("client")["ssl_context"]
    try:
        with plain, context.wrap_socket(plain) as encrypted:
            # In TLS 1.3 the server's verdict on our certificate comes after the handshake.
            if encrypted.recv(1):
                return ""
    except ssl.SSLCertVerificationError as error:
        return (
            f"Its certificate is not trusted ({error.verify_message}). --tls-ca-file must be the "
            "authority that signed it, and neither may have expired."
        )
    except TimeoutError:
        return ""
    except OSError as error:
        if getattr(error, "reason", "") in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
            return "It does not speak TLS. Start it with TLS, or give its tcp:// address."
    return (
        "It refused our certificate. --tls-cert must be signed by the scheduler's authority, "
        "and not have expired."
    )


def _check_files(security: Security) -> None:
    authority, certificate, key = (getattr(security, name) for name in _FILES)
    if not authority or not certificate:
        raise InputError(f"The scheduler uses TLS, which needs certificates. {_HOW}")
    for name, (flag, setting) in _FILES.items():
        path = getattr(security, name)
        # Dask takes a value of several lines for the file's content.
        if path and "\n" not in path and not (os.path.isfile(path) and os.access(path, os.R_OK)):
            shown = "" if "-----" in path else f" {path}"  # a key pasted in place of its path
            raise InputError(
                f"Cannot read the file{shown} ({flag}, or distributed.comm.tls.{setting})."
            )
    try:
        security.get_connection_args("client")
    except OSError as error:
        if getattr(error, "reason", "") == "KEY_VALUES_MISMATCH":
            raise InputError("--tls-key is not the key of the certificate --tls-cert.") from None
        lacks = "" if key else " No --tls-key was given, so --tls-cert must hold the key too."
        raise InputError(
            f"Cannot load the TLS files: {error}. --tls-ca-file and --tls-cert must be "
            f"certificates, and --tls-key a private key, all in PEM format.{lacks}"
        ) from None
