"""Where a line lies in a camera's frame, and the wavelengths of its bands."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from edgehsi.core.arrays import Floats, Indices
from edgehsi.core.limits import MAX_BANDS, MAX_SAMPLES, check_limit
from edgehsi.formats.calibration_pack import is_calibration_pack, is_for_corrected_image
from edgehsi.plugins import Array, Bands, InputError
from edgehsi_drivers.camera.nodes import Nodes
from edgehsi_drivers.camera.regions import CORRECTION
from edgehsi_drivers.camera.settings import Profile

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class FrameLayout:
    """Where a line lies in a frame, after any transposing, cropping and flipping."""

    frame: Array
    """Room for a frame, (height, width)."""
    is_transposed: bool
    rows: Indices
    """For each band, its row in the frame, or its column if the frame is transposed."""
    columns: slice
    bands: Bands

    @property
    def shape(self) -> tuple[int, int]:
        """That of a line, (bands, samples)."""
        return len(self.rows), self._upright.shape[1]

    @property
    def is_whole_frame(self) -> bool:
        """Whether the line is the frame just as it comes, so that it can be unpacked straight into a line's buffer."""
        upright = self._upright
        is_unchanged = upright.shape == self.frame.shape and upright.strides == self.frame.strides
        return is_unchanged and np.array_equal(self.rows, np.arange(len(upright)))

    def copy_line(self, out: Array) -> None:
        """Fill `out` with the line that `frame` holds."""
        upright = self._upright
        first = self.rows[0]
        last = self.rows[-1]
        if abs(last - first) + 1 != len(self.rows):
            out[...] = upright[self.rows]
        elif first <= last:
            out[...] = upright[first : last + 1]
        else:
            out[...] = upright[last : first + 1][::-1]

    def with_regions(self, sent: Indices) -> "FrameLayout":
        """Return the layout of frames whose rows are those of this frame that `sent` names. -1 is no row."""
        is_kept = np.isin(self.rows, sent)
        place_of_row = {row: place for place, row in enumerate(sent.tolist())}
        rows = np.array([place_of_row[row] for row in self.rows[is_kept].tolist()])
        frame = np.empty((len(sent), self.frame.shape[1]), np.uint16)
        return replace(self, frame=frame, rows=rows, bands=self.bands.select(is_kept))

    @property
    def _upright(self) -> Array:
        return (self.frame.T if self.is_transposed else self.frame)[:, self.columns]


def make_layout(nodes: Nodes, profile: Profile, first_pixel: int, binning: int) -> FrameLayout:
    """Allocate a frame of the camera's present size, and find the line and its wavelengths in it."""
    frame = np.empty((nodes.require("Height"), nodes.require("Width")), np.uint16)
    is_transposed = profile.spectral_axis != "rows"
    count, samples = frame.T.shape if is_transposed else frame.shape
    check_limit(nodes.subject, "bands", count, MAX_BANDS)
    check_limit(nodes.subject, "samples", samples, MAX_SAMPLES)

    rows = np.arange(count)[_axis_slice(nodes, "bands", count, profile.crop_bands, profile.flip_bands)]
    columns = _axis_slice(nodes, "samples", samples, profile.crop_samples, profile.flip_samples)
    centres = _wavelengths_nm(profile, count, first_pixel, binning)
    bands = Bands.of(len(rows), None if centres is None else centres[rows])
    return FrameLayout(frame, is_transposed, rows, columns, bands)


def check_calibration_pack(nodes: Nodes, profile: Profile) -> None:
    """Make sure that a Specim calibration pack is the one for the camera's present correction of smile and keystone.

    A unit comes with one for each state. Raises InputError if the name of the pack shows that it is the other.
    """
    pack = profile.wavelengths
    is_corrected = nodes.read(CORRECTION)
    if pack is None or is_corrected is None or not is_calibration_pack(pack):
        return
    if is_for_corrected_image(pack) and not is_corrected:
        raise InputError(
            f"{pack}: a pack with FX in its name is for the corrected image, but {CORRECTION} is off. "
            f"Add nodes={CORRECTION}=true, or give the unit's other pack."
        )
    if is_for_corrected_image(pack) or not is_corrected:
        return
    if others := [each.name for each in sorted(pack.parent.glob("*.scp")) if is_for_corrected_image(each)]:
        raise InputError(
            f"{pack}: {CORRECTION} is on, which goes with the pack that has FX in its name. "
            f"Give {others[0]}, or add nodes={CORRECTION}=false."
        )
    has_factory_name = pack.name[:1].isdigit()  # they begin with the serial number, and a renamed pack tells nothing
    message = "%s: %s is on. If the unit has another pack with FX in its name, that one holds its wavelengths."
    log.log(logging.WARNING if has_factory_name else logging.INFO, message, pack, CORRECTION)


def _axis_slice(nodes: Nodes, what: str, count: int, crop: tuple[int, int] | None, flip: bool) -> slice:
    """Return the slice that crops and flips one axis of a frame. `what` is "bands" or "samples"."""
    start, stop = crop or (0, count)
    if stop > count:
        raise InputError(f"{nodes.subject}: crop_{what} ends at {stop}, but a frame has {count} {what}. Crop less.")
    if not flip:
        return slice(start, stop)
    before_start = start - 1 if start else None  # -1 would mean the last
    return slice(stop - 1, before_start, -1)


def _wavelengths_nm(profile: Profile, count: int, first_pixel: int, binning: int) -> Floats | None:
    """Return the wavelengths of the `count` bands of an uncropped frame, or None if none are given."""
    if profile.wavelength_polynomial is not None and profile.polynomial_of == "sensor_pixel":
        # A band lies at the middle of the pixels binned into it. Substituting that gives a polynomial in the band.
        pixel_of_band = np.polynomial.Polynomial([first_pixel + (binning - 1) / 2, binning])
        in_bands = np.polynomial.Polynomial(profile.wavelength_polynomial)(pixel_of_band)
        profile = profile.model_copy(update={"wavelength_polynomial": tuple(in_bands.coef)})
    return profile.wavelengths_nm(count)
