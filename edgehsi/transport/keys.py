"""CURVE keys, which encrypt the bus and the control socket and admit only known clients.

Keys lie in a folder, as NAME.key (public) and NAME.key_secret. A station needs its own secret key, and the public key
of each client. A client needs its own secret key, and the station's public key.
"""

import os
import re
import threading
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from zmq.utils import z85

from edgehsi.core.errors import InputError
from edgehsi.transport.endpoints import Socket

STATION = "station"
CLIENT = "client"
_DOMAIN = "edgehsi"
_KEY_BYTES = 32
_POLL_MS = 50


def make_keys(folder: Path, name: str) -> bool:
    """Write NAME.key and NAME.key_secret, in ZeroMQ's certificate format.

    Returns False, and writes nothing, if either is there already.
    """
    if not re.fullmatch(r"[\w-]{1,64}", name):
        raise InputError(f"A client's name is made of letters, digits, - and _, but found {name!r:.80}.")
    if (folder / f"{name}.key").exists() or (folder / f"{name}.key_secret").exists():
        return False
    from zmq.auth import create_certificates

    previous = os.umask(0o077)  # only the owner may read them
    try:
        folder.mkdir(parents=True, exist_ok=True)
        create_certificates(folder, name)
    finally:
        os.umask(previous)
    return True


def require_keys(listener: Socket, folder: Path) -> Callable[[], None]:
    """Make a socket, before it is bound, admit only the holders of the *.key files that are in the folder.

    The folder is read once. Returns a function that stops the authenticating thread, to be called before closing.
    """
    listener.curve_publickey, listener.curve_secretkey = _key_pair(folder / f"{STATION}.key_secret")
    listener.curve_server = True
    listener.zap_domain = _DOMAIN.encode()
    return _Gatekeeper(listener.context, folder).stop


class _Gatekeeper:
    """The thread that tells ZeroMQ which clients to admit.

    pyzmq's own needs an event loop that can watch sockets, which the default one of Windows cannot.
    """

    def __init__(self, context: Any, folder: Path) -> None:
        from zmq.auth import Authenticator

        self._authenticator = Authenticator(context)
        self._authenticator.start()
        self._authenticator.configure_curve(domain=_DOMAIN, location=folder)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._answer, name="keys", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """End the thread, and close its socket."""
        self._stopping.set()
        self._thread.join()
        self._authenticator.stop()

    def _answer(self) -> None:
        import asyncio

        requests = self._authenticator.zap_socket
        with closing(asyncio.SelectorEventLoop()) as loop:
            while not self._stopping.is_set():
                if requests.poll(_POLL_MS):
                    loop.run_until_complete(self._authenticator.handle_zap_message(requests.recv_multipart()))


def use_client_keys(client: Socket, folder: Path) -> None:
    """Give a socket its keys, before it connects. Raises InputError if one cannot be read.

    It uses the first secret key in the folder, a client's rather than the station's.
    """
    secrets = sorted(folder.glob("*.key_secret"), key=lambda path: (path.stem == STATION, path.name))
    own_key = secrets[0] if secrets else folder / f"{CLIENT}.key_secret"  # the error then names the missing file
    client.curve_publickey, client.curve_secretkey = _key_pair(own_key)
    client.curve_serverkey, _ = _key_pair(folder / f"{STATION}.key")


def _key_pair(path: Path) -> tuple[bytes, bytes]:
    """Read a certificate's public and secret keys. The secret one is empty for a .key file."""
    from zmq.auth import load_certificate

    try:
        public, secret = load_certificate(path)
        required = [public, secret] if path.suffix == ".key_secret" else [public]
        for key in required:
            if len(z85.decode(key or b"")) != _KEY_BYTES:
                raise ValueError("it is incomplete")
    except (OSError, ValueError, KeyError, IndexError) as error:
        raise InputError(
            f"{path}: expected a CURVE key, but could not read one. Make keys with `edgehsi keys`."
        ) from error
    return public, secret or b""
