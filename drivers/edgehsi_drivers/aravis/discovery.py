"""Finding cameras through Aravis, and opening one.

GigE cameras are found by a broadcast on every network, so that is done only when the user has asked for it.
"""

import ipaddress
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from edgehsi.plugins import Address, Device, DeviceError, InputError
from edgehsi_drivers.aravis.connection import AravisConnection
from edgehsi_drivers.aravis.library import AravisError, load, text
from edgehsi_drivers.camera.link import route_to

USB_DEVICES = Path("/sys/bus/usb/devices")
_USB3_VISION = ("ef", "05")  # the class and subclass of its interfaces
_GIGE = "GigEVision"

_lock = threading.Lock()  # Aravis has one list of devices for the whole process


@dataclass(frozen=True)
class _Listed:
    """A camera that a search has found. `ip_address` is None for one on USB."""

    device_id: str
    serial: str
    name: str
    ip_address: str | None


def find_devices(options: Mapping[str, Any]) -> list[Device]:
    """List the USB3 Vision cameras, and with the option `gige` those on the network too."""
    return [
        Device(f"aravis://{quote(camera.ip_address or camera.serial, safe='')}", camera.name)
        for camera in _search(on_network=bool(options.get("gige")))
    ]


@contextmanager
def open_camera(address: Address, resend_ms: float) -> Iterator[AravisConnection]:
    """Open the camera that `address` names by its IP address or serial number, or else the only one there is."""
    load()
    ip_address = _as_ip_address(address)
    try:
        if ip_address is None:
            camera = _choose_camera(address)
            ip_address = camera.ip_address
            with _lock:  # the search knows on which network card it answered
                device = load().arv_open_device(camera.device_id.encode())
        else:
            device = _open_at(address, ip_address)
    except AravisError as error:
        advice = "Check its power, cable and address, and that this machine has an address on its network."
        if ip_address is None:
            advice = "Close any other program that is using it, and on Linux install deploy/70-edgehsi.rules."
        raise DeviceError(f"{address}: it cannot be opened ({error}). {advice}") from error
    if not device:
        raise DeviceError(f"{address}: it cannot be opened. Check its power and cable.")

    with closing(AravisConnection(device, ip_address, resend_ms)) as connection:
        if not connection.is_ours:
            raise DeviceError(
                f"{connection}: it is in use. Close any other program that is using it. "
                "After one was killed, the camera needs some seconds to notice."
            )
        with suppress(AravisError):
            connection.end_acquisition()
        yield connection


def _as_ip_address(address: Address) -> str | None:
    """Return the address's target if it is an IP address. Raises InputError if it is only nearly one."""
    try:
        return str(ipaddress.IPv4Address(address.target))
    except ValueError:
        if address.target.count(".") >= 2 and not address.target.strip("0123456789.:/"):
            raise InputError(f"{address}: expected an IP address such as 192.168.10.2, without a port.") from None
        return None


def _open_at(address: Address, ip_address: str) -> int:
    """Open a GigE camera by speaking to its address alone."""
    try:
        with route_to(ip_address) as route:
            own_address = route.getsockname()[0]
    except OSError as error:
        raise DeviceError(
            f"{address}: this machine has no route to it ({error.strerror}). "
            "Check the cable, and give the network card an address beside the camera's."
        ) from error
    aravis = load()
    with ExitStack() as stack:
        ends = [aravis.g_inet_address_new_from_string(each.encode()) for each in (own_address, ip_address)]
        for end in ends:
            stack.callback(aravis.g_object_unref, end)
        device: int = aravis.arv_gv_device_new(*ends)
    return device


def _choose_camera(address: Address) -> _Listed:
    """Pick the camera with the serial number or id in `address`. The network is searched unless USB has that one."""
    wanted = address.target

    def matching(cameras: list[_Listed]) -> list[_Listed]:
        return [camera for camera in cameras if not wanted or wanted in (camera.serial, camera.device_id)]

    cameras = (wanted and matching(_search(on_network=False))) or _search(on_network=True)
    matches = matching(cameras)
    if not matches:
        expected = f"the camera {wanted}" if wanted else "a camera"
        found = ", ".join(camera.name for camera in cameras) or "none"
        raise DeviceError(
            f"{address}: expected {expected}, but found {found}. Check its power, cable and serial number, "
            "and that no firewall holds back its answers."
        )
    if len({camera.serial for camera in matches}) > 1:
        names = ", ".join(camera.name for camera in matches)
        raise InputError(
            f"{address}: expected one camera, but found {names}. Name one, as in aravis://{matches[0].serial}."
        )
    return matches[0]


def _search(on_network: bool) -> list[_Listed]:
    if not on_network and not _may_have_usb_camera():
        return []
    aravis = load()
    with _lock:
        switch = aravis.arv_enable_interface if on_network else aravis.arv_disable_interface
        switch(_GIGE.encode())
        aravis.arv_update_device_list()
        return [_listed(index) for index in range(aravis.arv_get_n_devices())]


def _listed(index: int) -> _Listed:
    def detail(name: str) -> str:
        return text(getattr(load(), f"arv_get_device_{name}")(index))

    serial = detail("serial_nbr") or detail("id")
    name = " ".join(part for part in (detail("vendor"), detail("model"), serial) if part)
    return _Listed(detail("id"), serial, name, detail("address") if detail("protocol") == _GIGE else None)


def _may_have_usb_camera() -> bool:
    """Tell whether Aravis is worth asking. Linux knows without it, so those who have no such camera need no Aravis."""
    if sys.platform != "linux":
        return True
    for interface in USB_DEVICES.glob("*:*"):
        with suppress(OSError):
            kind = tuple((interface / name).read_text().strip() for name in ("bInterfaceClass", "bInterfaceSubClass"))
            if kind == _USB3_VISION:
                return True
    return False
