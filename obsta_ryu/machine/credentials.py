"""The files for TLS: finding them, and checking them before a library fails on them in some thread."""

import os
import ssl
from pathlib import Path
from typing import TypeAlias

from obsta_ryu.errors import InputError

Named: TypeAlias = tuple[str, str | None]  # a setting's name, and its file if it is set


def readable(name: str, path: str) -> str:
    """A readable path for a setting's file: its own, or else that of a systemd credential of the same name."""
    try:
        Path(path).open("rb").close()
    except OSError as error:
        denied, credentials = isinstance(error, PermissionError), os.environ.get("CREDENTIALS_DIRECTORY")
        if denied and credentials and (copy := Path(credentials, Path(path).name)).is_file():
            return str(copy)
        advice = f": add LoadCredential={Path(path).name}:{path} to the unit" if denied and credentials else ""
        raise InputError(f"{name}: cannot read {path} ({error.strerror}){advice}") from None
    return path


def check_certificates(authority: Named, certificate: Named, key: Named) -> None:
    """Raise `InputError` unless OpenSSL can load each of the files that are set."""

    def no_passphrase() -> str:
        raise InputError("{}: {} needs a passphrase, which the controller cannot ask for".format(*key))

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        if certificate[1] is not None:
            context.load_cert_chain(certificate[1], key[1], no_passphrase)
    except ssl.SSLError as error:
        files = "{} ({}) and {} ({})".format(*certificate, *key)
        raise InputError(f"{files} are not a certificate and its key in PEM ({error.reason or 'unreadable'})") from None
    try:
        if authority[1] is not None:
            context.load_verify_locations(authority[1])
    except ssl.SSLError:
        raise InputError("{}: {} has no certificate in PEM".format(*authority)) from None
