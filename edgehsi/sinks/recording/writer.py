"""The files of a recording, written so that a crash at any moment leaves every whole line readable."""

import hashlib
import secrets
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.atomic import atomic_write
from edgehsi.core.errors import InputError
from edgehsi.core.line import Gap
from edgehsi.core.resampling import same_bands
from edgehsi.core.source import SourceInfo
from edgehsi.formats import recording
from edgehsi.formats.envi.header import Field, format_header
from edgehsi.formats.envi.writer import CubeWriter, data_type_code
from edgehsi.formats.recording import Part, part_numbers, part_path, reference_path
from edgehsi.model.storage import model_bytes
from edgehsi.sinks.base import Setup

_COUNT_WIDTH = 12  # the header's line count is padded, so that it can be overwritten in place


@dataclass(frozen=True)
class DiskLimits:
    part_bytes: int = 1_000_000_000
    budget_bytes: int | None = None
    """Past this, the oldest parts in the folder are deleted."""


class _OpenPart:
    """The header comes last, because it is what makes a part visible to readers."""

    def __init__(self, path: Path, header: bytes) -> None:
        self.lines = self.size = 0
        self._count_at = header.index(b"\nlines = ") + len(b"\nlines = ")
        self._files: list[BinaryIO] = []
        try:
            for suffix in (".raw", ".csv"):
                self._files.append(path.with_suffix(suffix).open("wb", buffering=0))
            self.note(recording.INDEX_HEADING)
            with atomic_write(path) as stream:
                stream.write(header)
            self._files.append(path.open("r+b", buffering=0))
        except BaseException:
            self.close()
            raise

    def note(self, row: str) -> None:
        self._write(self._files[1], row.encode())

    def append(self, line: Array) -> None:
        data, _, header = self._files
        try:
            self._write(data, line.reshape(-1).view(np.uint8).data)
        except OSError:
            data.truncate(self.lines * line.nbytes)
            raise
        self.lines += 1
        header.seek(self._count_at)
        header.write(b"%d" % self.lines)

    def _write(self, stream: BinaryIO, content: bytes | memoryview) -> None:
        self.size += len(content)
        while content:
            content = content[stream.write(content) :]

    def close(self) -> None:
        for stream in self._files:
            stream.close()


class RecordingWriter:
    """Adds parts after those already in the folder."""

    def __init__(self, folder: Path, source: SourceInfo, limits: DiskLimits) -> None:
        self.folder = folder
        self._limits = limits
        self._part: _OpenPart | None = None
        self._setup: Setup | None = None
        self._fields: dict[str, Field] = {}
        self._part_bytes = min(limits.part_bytes, (limits.budget_bytes or 4 * limits.part_bytes) // 4)
        self._line_bytes = source.bands.count * source.samples * source.dtype.itemsize
        if source.dtype in (np.int8, np.float16):
            raise InputError(f"{source.name}: ENVI cannot hold {source.dtype}. Use `edgehsi convert` on it instead.")
        existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
        try:
            tempfile.TemporaryFile(dir=existing).close()  # permissions do not tell of a read-only file system
        except OSError as error:
            raise InputError(
                f"{folder}: cannot record there, as {existing} is not a writable folder. Choose another."
            ) from error
        if numbers := part_numbers(folder):
            earlier = Part(part_path(folder, numbers[-1]))
            kind = (earlier.layout.samples, earlier.layout.dtype)
            if kind != (source.samples, source.dtype) or not same_bands(earlier.bands, source.bands):
                raise InputError(f"{folder}: holds a recording of another instrument or setting. Choose a new folder.")
        self._number = max(numbers, default=0)

    def begin(self, setup: Setup) -> None:
        self.close()
        source = setup.source
        saturation = setup.references.saturation
        centres = source.bands.wavelengths_nm
        fields: dict[str, Field | None] = {
            "samples": source.samples,
            "lines": "#" * _COUNT_WIDTH,
            "bands": source.bands.count,
            "header offset": 0,
            "file type": "ENVI Standard",
            "data type": data_type_code(source.dtype),
            "interleave": "bil",
            "byte order": 0,
            recording.VERSION_KEY: recording.RECORDING_VERSION,
            recording.SETUP_KEY: secrets.token_hex(8),
            recording.SATURATION_KEY: saturation,
            recording.EXPOSURE_KEY: source.exposure_us,
            recording.SIMULATED_KEY: "yes" if source.simulated else None,
            "wavelength units": None if centres is None else "Nanometers",
            "wavelength": None if centres is None else centres.tolist(),
        }
        self._setup, self._fields = setup, {key: value for key, value in fields.items() if value is not None}

    def line(self, number: int, t_ns: int, data: Array) -> None:
        if self._part and self._part.lines and self._part.size + data.nbytes > self._part_bytes:
            self.close()
        part = self._part or self._open_part()
        part.note(f"{number},{t_ns},0,\n")
        part.append(data)

    def gap(self, first_line: int, gap: Gap) -> None:
        (self._part or self._open_part()).note(f"{first_line},,{gap.count},{gap.cause}\n")

    def close(self) -> None:
        if self._part:
            self._part.close()
        self._part = None

    def _open_part(self) -> _OpenPart:
        assert self._setup is not None
        setup = self._setup
        fields = dict(self._fields)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._number += 1
        path = part_path(self.folder, self._number)
        for kind, values in (("dark", setup.references.dark), ("white", setup.references.white)):
            if values is not None:
                with CubeWriter(
                    reference_path(path, kind), setup.source.samples, setup.source.bands, np.float64
                ) as out:
                    out.write(values)
        if setup.model:
            content = model_bytes(setup.model)
            fields[recording.MODEL_KEY] = name = f"model-{hashlib.sha256(content).hexdigest()[:12]}.ehsi"
            if not (self.folder / name).exists():
                with atomic_write(self.folder / name) as stream:
                    stream.write(content)
        self._make_room()
        self._part = _OpenPart(
            path, format_header(fields).replace("#" * _COUNT_WIDTH, "0".ljust(_COUNT_WIDTH), 1).encode()
        )
        return self._part

    def _make_room(self) -> None:
        """Only parts of recordings are ever deleted, oldest first."""
        if self._limits.budget_bytes is None:
            return
        excess = sum(path.stat().st_size for path in self.folder.iterdir() if path.is_file())
        excess += max(self._part_bytes, self._line_bytes) + len(format_header(self._fields)) - self._limits.budget_bytes
        for number in part_numbers(self.folder):
            if excess <= 0:
                break
            header = part_path(self.folder, number)
            cubes = (header, reference_path(header, "dark"), reference_path(header, "white"))
            for path in (*cubes, *(cube.with_suffix(".raw") for cube in cubes), header.with_suffix(".csv")):
                if path.exists():
                    excess -= path.stat().st_size
                    path.unlink()
