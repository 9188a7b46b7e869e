"""Finding producers and cameras, and opening one."""

import ctypes
import logging
import os
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote, urlencode

from pydantic import BeforeValidator

from edgehsi.plugins import Address, Device, DeviceError, InputError, Settings, parse_settings
from edgehsi_drivers.camera.settings import CameraSettings, profile_for_model
from edgehsi_drivers.genicam.connection import GentlConnection
from edgehsi_drivers.genicam.library import HARVESTERS_LOG, library_errors, load, reason

log = logging.getLogger(__name__)

SEARCH_PATH = "GENICAM_GENTL64_PATH"
"""The environment variable in which vendors' installers list the folders of their producers."""

# A producer can be opened only once in a process, so those who need it at the same time share it.
_lock = threading.RLock()
_harvesters: dict[Path, Any] = {}
_user_counts: dict[Path, int] = {}


def _listed_paths(given: Any) -> Any:
    """Make a list of paths from a single one, or from text in the form of PATH."""
    if isinstance(given, str):
        return [part for part in given.split(os.pathsep) if part]
    return [given] if isinstance(given, Path) else given


class DiscoverySettings(Settings):
    """The options that say where to look for cameras."""

    cti: Annotated[tuple[Path, ...], BeforeValidator(_listed_paths)] = ()
    """Producers, or folders of them. If there are none, the search path is used."""


class GenicamSettings(CameraSettings, DiscoverySettings):
    """The options of a `genicam://` URL."""


@dataclass(frozen=True)
class Camera:
    """A camera that a producer has found. It need not be open."""

    producer: Path
    harvester: Any
    entry: Any
    """Its item in the harvester's `device_info_list`."""

    def detail(self, name: str) -> str:
        """Return one of the properties that the producer lists, such as "model", or "" if it is not given."""
        return str(self.entry.property_dict.get(name) or "").strip()

    @property
    def serial(self) -> str:
        """The serial number, or else the producer's id for the camera."""
        return self.detail("serial_number") or self.detail("id_")

    @property
    def name(self) -> str:
        """The vendor, model and serial number, as far as they are known."""
        parts = (self.detail("vendor"), self.detail("model"), self.serial)
        return " ".join(part for part in parts if part)

    def __str__(self) -> str:
        return f"{self.name} (through {self.producer.name})"


def find_devices(options: Mapping[str, Any]) -> list[Device]:
    """List every camera of the producers in the option `cti`, or else of those on the search path."""
    named = parse_settings(DiscoverySettings, {"cti": options.get("cti") or ()}, "genicam://").cti
    devices = []
    with ExitStack() as stack:
        for camera in _find_cameras(named, stack):
            devices.append(Device(_url(camera), camera.name))
    return devices


@contextmanager
def open_camera(address: Address, named: Sequence[Path]) -> Iterator[GentlConnection]:
    """Open the camera that `address` names.

    `named` holds the producers or folders that the user gave. If it is empty, the search path is used.
    """
    producers = _producer_files(named)
    if not producers:
        raise InputError(
            f"{address}: expected a GenTL producer (a .cti file), but {SEARCH_PATH} leads to none. "
            "A GigE or USB3 camera needs none with aravis:// in place of genicam://. "
            "For any other, install its maker's producer, or name it with ?cti=FILE."
        )
    with ExitStack() as stack:
        camera = _choose_camera(address, _find_cameras(named, stack), producers)
        acquirer = _create_acquirer(camera)
        stack.callback(_destroy_acquirer, camera, acquirer)
        details = {name: camera.detail(name) for name in ("vendor", "model", "tl_type")}
        connection = GentlConnection(acquirer, camera.name, str(camera), details)
        stack.callback(connection.forget)
        yield connection


def _url(camera: Camera) -> str:
    """Make a URL that opens this camera, with the shipped profile for its model if there is one."""
    options = {"cti": str(camera.producer)}
    profile = profile_for_model(camera.detail("model"))
    if profile:
        options["profile"] = profile
    query = urlencode(options, safe="/:", quote_via=quote)
    return f"genicam://{quote(camera.serial, safe='')}?{query}"


def _producer_files(named: Sequence[Path]) -> list[Path]:
    """List the .cti files that are named, or else those on the search path, in order and each once."""
    for path in named:
        if not (path.is_file() or any(path.glob("*.cti"))):
            raise InputError(f"{path}: expected a GenTL producer (.cti) or its folder, but found none. Check the path.")
    places = named or [Path(part) for part in os.environ.get(SEARCH_PATH, "").split(os.pathsep) if part]
    files = []
    for place in places:
        if place.is_file():
            files.append(place)
        else:
            files += sorted(place.glob("*.cti"))
    return list(dict.fromkeys(file.resolve() for file in files))


def _find_cameras(named: Sequence[Path], stack: ExitStack) -> list[Camera]:
    """Load the producers, which stay loaded until `stack` is closed, and list their cameras."""
    cameras = []
    for producer in _producer_files(named):
        try:
            harvester = stack.enter_context(_shared_harvester(producer))
        except InputError as error:
            if named:
                raise
            log.warning("%s", error)  # one vendor's broken install must not hide another's camera
        else:
            cameras += [Camera(producer, harvester, entry) for entry in harvester.device_info_list]
    return cameras


@contextmanager
def _shared_harvester(producer: Path) -> Iterator[Any]:
    """Yield the one harvester for a producer. Its first user loads it, and its last releases it."""
    with _lock:
        if producer not in _harvesters:
            _harvesters[producer] = _load_producer(producer)
        _user_counts[producer] = _user_counts.get(producer, 0) + 1
    try:
        yield _harvesters[producer]
    finally:
        with _lock:
            _user_counts[producer] -= 1
            if not _user_counts[producer]:
                with suppress(*library_errors()):
                    _harvesters.pop(producer).reset()


def _load_producer(producer: Path) -> Any:
    harvester = load("harvesters.core").Harvester(logger=HARVESTERS_LOG)
    try:
        # harvesters passes over a library that does not load, without saying why.
        _ = ctypes.CDLL(str(producer), winmode=0).GCInitLib
        harvester.add_file(str(producer))
        harvester.update()
    except library_errors(OSError, AttributeError, NotImplementedError) as error:
        with suppress(*library_errors()):
            harvester.reset()
        raise InputError(
            f"{producer}: expected a GenTL producer for this machine, but it does not load ({reason(error)}). "
            "Reinstall it, or name another with ?cti=FILE."
        ) from error
    return harvester


def _choose_camera(address: Address, cameras: list[Camera], producers: list[Path]) -> Camera:
    """Pick the camera whose serial number, id or user-defined name is in `address`, or else the only one there is."""
    wanted = address.target
    matches = cameras
    if wanted:
        identifiers = ("serial_number", "id_", "user_defined_name")
        matches = [camera for camera in cameras if wanted in map(camera.detail, identifiers)]
    if not matches:
        expected = f"the camera {wanted}" if wanted else "a camera"
        searched = ", ".join(file.name for file in producers)
        found = ", ".join(camera.name for camera in cameras) or "none"
        raise DeviceError(
            f"{address}: expected {expected}, but {searched} found {found}. Check its power, cable and serial number."
        )

    # Several producers may see the same camera. The first on the search path gets it.
    serials = sorted({camera.serial for camera in matches})
    if len(serials) > 1:
        raise InputError(
            f"{address}: expected one camera, but found {len(serials)}: {', '.join(serials)}. "
            f"Name one, as in genicam://{serials[0]}."
        )
    return matches[0]


def _create_acquirer(camera: Camera) -> Any:
    core = load("harvesters.core")
    config = core.ParameterSet(
        {
            core.ParameterKey.ENABLE_AUTO_CHUNK_DATA_UPDATE: False,
            core.ParameterKey.TIMEOUT_PERIOD_ON_UPDATE_EVENT_DATA_CALL: 0,  # that wait would hold the GIL
        }
    )
    handler = signal.getsignal(signal.SIGINT)
    try:
        return camera.harvester.create(camera.entry, config=config)
    except library_errors(OSError, NotImplementedError) as error:
        raise DeviceError(
            f"{camera}: it cannot be opened ({reason(error)}). Close any other program that is using it."
        ) from error
    finally:
        # harvesters installs a handler that destroys the acquirer under its reader's feet.
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


def _destroy_acquirer(camera: Camera, acquirer: Any) -> None:
    """Stop the acquirer and free all that it holds, also when its camera has gone."""
    # When the camera has gone, `stop` gives up at the first register, and leaves the producer holding our buffers.
    try:
        acquirer.stop()
    except library_errors():
        for stream in acquirer.data_streams:
            with suppress(*library_errors()):
                stream.stop_acquisition(load("genicam.gentl").ACQ_STOP_FLAGS_LIST.ACQ_STOP_FLAGS_KILL)

    # The acquirer and its chunk adapter are each held by their own finalizer until that is called, which `destroy`
    # does not do. With the node map, that would be 250 kB for each time that the camera comes back.
    adapter = getattr(acquirer, "_chunk_adapter", None)
    finish_adapter = getattr(adapter, "_finalizer", lambda: None)
    with suppress(*library_errors()), acquirer:
        pass  # leaving it calls the finalizer, which destroys it
    with suppress(*library_errors()):
        finish_adapter()
    camera.harvester.image_acquirers.remove(acquirer)
