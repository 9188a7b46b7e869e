"""What the firmware of the point spectrometers shares."""

from collections.abc import Callable
from pathlib import Path

from edgehsi.core.arrays import Array, Floats
from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.formats.opening import open_data
from edgehsi_sim.firmware.bench import DEFAULT_EXPOSURE_US, Bench, Light, measured_materials
from edgehsi_sim.firmware.board import Board


class SpectrometerBoard(Board):
    """A point spectrometer on a serial port, which takes its readings from `light`."""

    wavelengths_nm: Floats
    """The wavelength of each value of a reading. Each subclass sets it."""
    full_scale: int
    """The highest count that the detector gives. Each subclass sets it."""

    def __init__(self, path: Path, baud: int, light: Light) -> None:
        super().__init__(path, baud)
        self.light = light
        self.exposure_us = DEFAULT_EXPOSURE_US

    def power_on(self) -> None:
        self.exposure_us = DEFAULT_EXPOSURE_US

    def controls(self) -> dict[str, Callable[[], None]]:
        return self.light.controls() | super().controls()

    def expose(self) -> Array:
        """Take one reading, and return its counts once the exposure time has passed."""
        counts = self.light.counts(self.exposure_us)
        self.pause(self.exposure_us / 1e6)
        return counts


def make_bench(
    firmware: type[SpectrometerBoard], spectra: Path | None, seed: int, table: Path | None, raw_table: Path | None
) -> Bench:
    """Make the bench for this kind of spectrometer, and write the training tables that are asked for.

    It shows the reflectances in the file `spectra` or, with None, the modelled materials. `table` gets labelled
    reflectance, and `raw_table` labelled counts.
    """
    materials = None
    if spectra is not None:
        outputs = [path for path in (table, raw_table) if path is not None]
        refuse_overwriting(outputs, [spectra])
        found = open_data(spectra)
        if not isinstance(found, Spectra):
            raise InputError(f"{spectra}: expected a table or library of spectra, but this is a cube.")
        materials = measured_materials(found, firmware.wavelengths_nm)

    bench = Bench(firmware.wavelengths_nm, firmware.full_scale, materials, seed)
    if table is not None:
        bench.write_table(table, as_counts=False)
    if raw_table is not None:
        bench.write_table(raw_table, as_counts=True)
    return bench
