"""Building the GenTL producer, once for each version of its source, and the camera's GenICam description."""

import hashlib
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from string import Template

from edgehsi.core.atomic import atomic_write
from edgehsi.core.errors import InputError
from edgehsi.core.jit import cache_root
from edgehsi_sim.camera.registers import ADDRESSES, PIXEL_FORMATS, REGIONS, c_header, is_float_register

SOURCES = Path(__file__).with_name("producer")

_FLAGS = ("-std=c11", "-O3", "-shared", "-fPIC", "-fvisibility=hidden", "-pthread")
_COMPILE_TIMEOUT_S = 120
_ALTERNATIVE = "sim:// needs no compiler."


def producer_library() -> bytes:
    """Return the contents of the producer's .cti file, compiling it unless it is in the cache.

    Raises InputError on Windows, or if there is no working C compiler.
    """
    if sys.platform == "win32":
        raise InputError(f"The simulated camera needs Linux or macOS, but this is Windows. {_ALTERNATIVE}")

    build_inputs = b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*.[ch]")))
    build_inputs += repr((c_header(), _FLAGS, platform.platform())).encode()
    root = cache_root()
    if root is None:
        return compile_producer()

    cached = root / f"camera-{hashlib.sha256(build_inputs).hexdigest()[:16]}.cti"
    with suppress(OSError):
        return cached.read_bytes()

    library = compile_producer()
    with atomic_write(cached) as file:
        file.write(library)
    return library


def compile_producer(*more_flags: str) -> bytes:
    """Compile the producer with `$CC`, or else `cc`, and return the shared library. Raises InputError on failure."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "registers.h").write_text(c_header())
        library = Path(folder, "camera.cti")
        sources = map(str, sorted(SOURCES.glob("*.c")))
        command = [*compiler, *_FLAGS, *more_flags, "-I", folder, "-o", str(library), *sources, "-ldl"]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True, timeout=_COMPILE_TIMEOUT_S)
        except (OSError, subprocess.SubprocessError) as error:
            reason = (getattr(error, "stderr", None) or str(error)).strip()
            raise InputError(
                f"The simulated camera needs a working C compiler, but {compiler[0]} failed: {reason:.600}. "
                f"Install one, or name it in CC. {_ALTERNATIVE}"
            ) from error
        return library.read_bytes()


def description_xml() -> str:
    """Return the camera's GenICam description: camera.xml, with the pixel formats and registers filled in."""
    formats = (f'<EnumEntry Name="{name}"><Value>{code}</Value></EnumEntry>' for name, code in PIXEL_FORMATS.items())
    registers = (_register_node(name) for name in ADDRESSES)
    template = Template((SOURCES / "camera.xml").read_text())
    return template.substitute(formats="".join(formats), registers="\n".join(registers), last_region=REGIONS - 1)


def _register_node(name: str) -> str:
    """Return the hidden XML node through which the camera's features reach this register."""
    if is_float_register(name):
        kind = "FloatReg"
        sign = ""
    else:
        kind = "IntReg"
        sign = "<Sign>Signed</Sign>"
    return (
        f'  <{kind} Name="{name}"><Visibility>Invisible</Visibility><Address>{ADDRESSES[name]}</Address>'
        "<Length>8</Length><AccessMode>RW</AccessMode><pPort>Device</pPort><Cachable>NoCache</Cachable>"
        f"{sign}<Endianess>LittleEndian</Endianess></{kind}>"
    )
