"""A cube with its references applied as it is read."""

from bisect import bisect_right

import numpy as np
from numpy.typing import DTypeLike

from edgehsi.core.arrays import Array
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.fill_values import is_fill
from edgehsi.core.spectra import Units
from edgehsi.engine.reference_choice import CalibrationSettings, references_for_cube
from edgehsi.engine.references import References
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.recording import Recording


class CalibratedCube(Cube):
    """Reads another cube through its references, with NaN for what is saturated, dead beyond repair or empty.

    Each line of a recording gets the references that it was taken with.
    """

    def __init__(
        self,
        source: Cube,
        settings: CalibrationSettings,
        options: ReadOptions,
        dtype: DTypeLike = np.float32,
        masks_full_scale: bool = False,
    ) -> None:
        """Choose the references. Raises `InputError` if those of a recording change what its values mean.

        With `masks_full_scale`, the largest value of a type is saturated even in a bare cube, as for the engine.
        """
        super().__init__(source.path, len(source), source.bands, source.shape[2], dtype)
        self.files = source.files
        self.georeference = source.georeference
        self.simulated = source.simulated
        self.good_bands = source.good_bands
        self.source = source

        # The first line of each set-up, and its references.
        setups = source.under_each_setup() if isinstance(source, Recording) else [(0, source)]
        self._starts: list[int] = []
        self._references: list[References] = []
        for start, cube in setups:
            self._starts.append(start)
            self._references.append(references_for_cube(settings, cube, options))

        for references in self._references:
            if references.white is not None:
                self.mark_bad_bands(references.calibration().good_bands)

        self.meaning = _meaning(self._references[0])
        """What the references make of the values: "reflectance" or "counts above dark". None if there are none."""
        self.source_saturation = self._references[0].saturation
        """The count at which the source clips at its first line, or None if that is unknown."""
        self._masks_full_scale = masks_full_scale
        for start, references in zip(self._starts, self._references, strict=True):
            meaning = _meaning(references)
            if meaning != self.meaning:
                raise InputError(
                    f"{source.path}: its references give {self.meaning or 'plain counts'} at first, but "
                    f"{meaning or 'plain counts'} from line {start}. Name one part, or give --as-stored for the counts."
                )

    @property
    def units(self) -> Units:
        """The units of the values once they are calibrated."""
        return self.source.source_info().units(has_white=self.meaning == "reflectance")

    def fingerprint(self) -> str:
        return self.source.fingerprint()

    def read_into(self, start: int, out: Array) -> None:
        stored = self.source.read(start, start + len(out))
        stop = start + len(out)
        first = start
        while first < stop:
            setup = bisect_right(self._starts, first) - 1
            is_last_setup = setup + 1 == len(self._starts)
            end = stop if is_last_setup else min(stop, self._starts[setup + 1])
            references = self._references[setup]
            part = slice(first - start, end - start)
            if self.meaning is None and references.saturation is None and not self._masks_full_scale:
                out[part] = np.where(is_fill(stored[part]), np.nan, stored[part])
            else:
                out[part] = references.calibration().reflectance(stored[part], mask_saturated=True)
            first = end

        # Fill and lost lines are zero in every band, which a dark reference would turn into a spectrum.
        np.copyto(out, np.nan, where=~stored.any(axis=1, keepdims=True, where=self.usable_bands[:, None]))


def _meaning(references: References) -> str | None:
    if references.white is not None:
        return "reflectance"
    return None if references.dark is None else "counts above dark"
