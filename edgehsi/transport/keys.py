"""CURVE keys, which encrypt the bus and the control socket and admit only known clients."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from zmq.utils import z85

from edgehsi.core.errors import InputError
from edgehsi.transport.endpoints import Socket

STATION = "station"
CLIENT = "client"
_DOMAIN = "edgehsi"


def make_keys(folder: Path, name: str) -> bool:
    """NAME.key and NAME.key_secret, in ZeroMQ's certificate format. False if they were there already."""
    if not re.fullmatch(r"[\w-]{1,64}", name):
        raise InputError(f"A client's name is made of letters, digits, - and _, but found {name!r:.80}.")
    if (folder / f"{name}.key").exists() or (folder / f"{name}.key_secret").exists():
        return False
    from zmq.auth import create_certificates

    previous = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        create_certificates(folder, name)
    finally:
        os.umask(previous)
    return True


def guard(listener: Socket, folder: Path) -> Callable[[], None]:
    """Admit the holders of the *.key files that are in the folder now. Returns what to call before closing."""
    from zmq.auth.thread import ThreadAuthenticator

    listener.curve_publickey, listener.curve_secretkey = _key_pair(folder / f"{STATION}.key_secret")
    listener.curve_server, listener.zap_domain = True, _DOMAIN.encode()
    authenticator = ThreadAuthenticator(listener.context)
    authenticator.start()
    authenticator.configure_curve(domain=_DOMAIN, location=folder)
    return authenticator.stop


def present_keys(client: Socket, folder: Path) -> None:
    """Use the first secret key in the folder, a client's rather than the station's."""
    secrets = sorted(folder.glob("*.key_secret"), key=lambda path: (path.stem == STATION, path.name))
    client.curve_publickey, client.curve_secretkey = _key_pair(
        secrets[0] if secrets else folder / f"{CLIENT}.key_secret"
    )
    client.curve_serverkey = _key_pair(folder / f"{STATION}.key")[0]


def _key_pair(path: Path) -> tuple[bytes, bytes]:
    from zmq.auth import load_certificate

    try:
        public, secret = load_certificate(path)
        for key in (public, secret) if path.suffix == ".key_secret" else (public,):
            if len(z85.decode(key or b"")) != 32:
                raise ValueError("it is incomplete")
    except (OSError, ValueError, KeyError, IndexError) as error:
        raise InputError(
            f"{path}: expected a CURVE key, but could not read one. Make keys with `edgehsi keys`."
        ) from error
    return public, secret or b""
