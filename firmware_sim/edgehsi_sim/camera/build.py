"""Compiling the producer, once for each version of its source."""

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
from edgehsi_sim.camera.registers import ADDRESSES, PIXEL_FORMATS, c_header, is_real

SOURCES = Path(__file__).with_name("producer")

_FLAGS = ("-std=c11", "-O3", "-shared", "-fPIC", "-fvisibility=hidden", "-pthread")
_INSTEAD = "sim:// needs no compiler."


def producer_library() -> bytes:
    """The contents of the .cti file."""
    if sys.platform == "win32":
        raise InputError(f"The simulated camera needs Linux or macOS, but this is Windows. {_INSTEAD}")
    recipe = b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*.[ch]")))
    recipe += repr((c_header(), _FLAGS, platform.platform())).encode()
    root = cache_root()
    if root is None:
        return compile_producer()
    cached = root / f"camera-{hashlib.sha256(recipe).hexdigest()[:16]}.cti"
    with suppress(OSError):
        return cached.read_bytes()
    library = compile_producer()
    with atomic_write(cached) as file:
        file.write(library)
    return library


def compile_producer(*more_flags: str) -> bytes:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "registers.h").write_text(c_header())
        library = Path(folder, "camera.cti")
        sources = map(str, sorted(SOURCES.glob("*.c")))
        command = [*compiler, *_FLAGS, *more_flags, "-I", folder, "-o", str(library), *sources, "-ldl"]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True, timeout=120)
        except (OSError, subprocess.SubprocessError) as error:
            found = (getattr(error, "stderr", None) or str(error)).strip()
            raise InputError(
                f"The simulated camera needs a working C compiler, but {compiler[0]} failed: {found:.600}. "
                f"Install one, or name it in CC. {_INSTEAD}"
            ) from error
        return library.read_bytes()


def description_xml() -> str:
    formats = (f'<EnumEntry Name="{name}"><Value>{code}</Value></EnumEntry>' for name, code in PIXEL_FORMATS.items())
    template = Template((SOURCES / "camera.xml").read_text())
    return template.substitute(formats="".join(formats), registers="\n".join(map(_register_node, ADDRESSES)))


def _register_node(name: str) -> str:
    kind, sign = ("FloatReg", "") if is_real(name) else ("IntReg", "<Sign>Signed</Sign>")
    return (
        f'  <{kind} Name="{name}"><Visibility>Invisible</Visibility><Address>{ADDRESSES[name]}</Address>'
        "<Length>8</Length><AccessMode>RW</AccessMode><pPort>Device</pPort><Cachable>NoCache</Cachable>"
        f"{sign}<Endianess>LittleEndian</Endianess></{kind}>"
    )
