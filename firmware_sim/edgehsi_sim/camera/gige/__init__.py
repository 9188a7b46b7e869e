"""A simulated camera's scene behind Aravis's own fake camera, which speaks GigE Vision on the loopback.

Aravis answers and sends broadcasts, so all of this runs only in a network namespace that has nothing but loopback.
`in_own_network` makes one.
"""

import select
import socket
import subprocess
import sys
from collections.abc import Sequence
from functools import cache
from typing import Self
from urllib.parse import quote, urlencode

from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.core.source import Address
from edgehsi_sim.camera.device import SimulatedCamera

IP_ADDRESS = "127.0.0.1"

_TIMEOUT_S = 30


def in_own_network(command: Sequence[str]) -> list[str]:
    """Return a command that runs this one in a new network namespace, with its loopback up."""
    script = 'PATH="$PATH:/usr/sbin:/sbin"; ip link set lo up && exec "$@"'
    return ["unshare", "--map-root-user", "--net", "sh", "-c", script, "sh", *command]


@cache
def why_no_own_network() -> str | None:
    """Say why `in_own_network` does not work here, or return None if it does."""
    try:
        trial = subprocess.run(in_own_network(["true"]), capture_output=True, text=True, timeout=_TIMEOUT_S)
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    return trial.stderr.strip() or "unshare failed" if trial.returncode else None


def has_only_loopback() -> bool:
    """Tell whether nothing that this process sends can leave it."""
    return [name for _, name in socket.if_nameindex()] == ["lo"]


class GigeCamera:
    """Serves a simulated camera from a process of its own, while the context lasts.

    The tile, the shutter's faults, the encoder and `lost_packets_ppm` are still worked through `camera`. With
    `is_plain` it has Aravis's own nodes and test pattern instead. It loses its settings whenever it is unplugged.
    """

    def __init__(self, camera: SimulatedCamera, is_plain: bool = False) -> None:
        if not has_only_loopback():
            raise InputError("The GigE camera runs only in a network namespace that has nothing but loopback.")
        self._command = [sys.executable, "-m", f"{__name__}.serving", str(camera.folder), *["--plain"] * is_plain]
        options = {} if is_plain else {"profile": str(camera.folder / "profile.toml")}
        self.address = Address("aravis", IP_ADDRESS, options)
        self.url = f"{self.address}?{urlencode(options, safe='/', quote_via=quote)}"

    def __enter__(self) -> Self:
        self.replug()
        return self

    def __exit__(self, *_: object) -> None:
        self.unplug()

    def unplug(self) -> None:
        """Turn it off."""
        with self.process:
            self.process.kill()

    def replug(self) -> None:
        """Turn it on, and wait until it answers."""
        self.process = subprocess.Popen(self._command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self.process.stdout is not None
        if not (select.select([self.process.stdout], [], [], _TIMEOUT_S)[0] and self.process.stdout.readline()):
            self.unplug()
            raise EdgehsiError("Aravis's fake camera does not run. Check that libaravis 0.8 is installed.")
