"""Making a source's `References` from a dark and a white that may come from anywhere."""

import logging
from dataclasses import replace
from functools import cached_property

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.capture import FULL_SCALES, Capture
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.source import SourceInfo
from edgehsi.engine import reference_correction as correction
from edgehsi.engine.reference_judge import Code, Verdict, judge_references
from edgehsi.engine.references import References
from edgehsi.engine.scan_check import ScanProbe
from edgehsi.engine.white_light import left_aligned_ceiling
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.recording import Recording
from edgehsi.formats.reference_fit import Fit, fit_reference
from edgehsi.formats.references import Reference, average_dark, average_white
from edgehsi.formats.white_panel import panel_region

log = logging.getLogger(__name__)

_MAX_PANEL_SPREAD = 0.25  # between the samples of a region that should show nothing but the panel


class ReferencePairing:
    """Collects a dark and a white with the `take_` methods, where a later one replaces an earlier one.

    `finish` corrects them for the source's settings and has them judged. `scan` is the file behind the source, if there
    is one, and `saturation` is the user's own.
    """

    def __init__(self, source: SourceInfo, scan: Cube | None, options: ReadOptions, saturation: float | None) -> None:
        self.dark: Reference | None = None
        self.white: Reference | None = None
        self._source = source
        self._scan = scan
        self._options = options
        self._given_saturation = saturation
        self._capture = Capture() if scan is None else scan.capture
        if self._capture.exposures is None and source.exposure_us:
            self._capture = replace(self._capture, exposures=np.full(source.bands.count, source.exposure_us))

        self._stored: References | None = None
        self._stored_white: Reference | None = None
        self._white_dark: Reference | None = None
        """The dark that was taken for the white, if that is not the scan's."""
        self._panel_samples: slice | None = None
        self._is_recorded = False
        self._binned = {"dark": 1, "white": 1}
        """How many elements of each reference make one of the scan."""

    def take_counts(self, dark: Floats | None, white: Floats | None) -> None:
        """Take references in memory that have the scan's settings: one (bands, samples) line each, or several."""
        if dark is not None:
            self.dark = correction.reference_of(dark, "The dark reference")
        if white is not None:
            self.white = correction.reference_of(white, "The white reference")

    def take_calibration(self, stored: References, name: str) -> None:
        """Take the pair of a calibration file."""
        assert stored.dark is not None
        assert stored.white is not None
        self._stored = stored
        white = correction.reference_of(stored.white, name, stored.saturation)
        self.white = self._at_bit_depth(replace(white, capture=Capture(white_scale=stored.white_scale)))
        self._stored_white = self.white
        self.dark = correction.reference_of(stored.dark, f"The dark of {name}", stored.saturation)
        if self.white.saturation != stored.saturation:
            self.dark = self._at_bit_depth(self.dark)

    def take_dark(self, cube: Cube) -> None:
        """Take a dark that is a file."""
        fit = self._fit("dark", cube)
        self.dark = self._at_bit_depth(average_dark(cube, fit))
        self._binned["dark"] = fit.elements

    def take_white(self, cube: Cube, region: str | None = None) -> None:
        """Take a white that is a file, or the `region` of one in which the panel lies. Take the dark first."""
        fit = self._fit("white", cube)
        self._binned["white"] = fit.elements
        self._is_recorded = isinstance(self._scan, Recording) and cube is self._scan.white
        if cube.dark is not None and cube is not self._scan:
            self._white_dark = self._at_bit_depth(average_dark(cube.dark, self._fit("dark", cube.dark)))

        lines = None
        if region:
            lines, self._panel_samples = panel_region(region, cube, self._source.samples)
        if self._panel_samples is not None:
            first = fit.first_column + self._panel_samples.start * fit.sample_binning
            fit = replace(fit, first_column=first, samples=self._panel_samples.stop - self._panel_samples.start)
        self.white = self._at_bit_depth(average_white(cube, fit, self._white_dark or self.dark, lines))

    def finish(self, panel: Floats | None = None) -> References:
        """Return the references to use, and log what is wrong with them. `panel` is the white's reflectance by band.

        Raises `InputError` if the white holds no light, or if it is unclear how the scan was binned.
        """
        source = self._source
        stored = self._stored
        references = References(
            source.bands, source.samples, good_bands=source.good_bands, camera_settings=source.camera_settings
        )
        saturation = self._given_saturation or source.saturation or (stored.saturation if stored else None)
        references = replace(references, saturation=saturation)
        if self.dark is None and self.white is None:
            return references

        self._settle_binning()
        exposure_us = stored.exposure_us if stored else source.exposure_us
        if self._scan is None and exposure_us and self.dark is not None and self.dark.capture.exposure_us:
            # An instrument's exposure can be put right, and until then a dark with another one is an alarm.
            exposure_us = self.dark.capture.exposure_us
            self._capture = replace(self._capture, exposures=self.dark.capture.exposures)
        self._compare_dark()
        references = replace(
            references,
            dark=None if self.dark is None else self.dark.mean,
            exposure_us=exposure_us,
            taken_ns=stored.taken_ns if stored else None,
            dark_taken_ns=stored.taken_ns if stored else None,
        )
        if self.white is None:
            return references

        references = self._with_white(references, self.white, panel)
        verdict = judge_references(references, self.white.noise, self.white.flicker)
        self._report(verdict, self.white.name)
        if self._is_recorded:  # as they are, so that a replay gives the labels of the run
            return references
        references = verdict.references
        assert references.white is not None
        if self._probe is not None and (misfit := self._probe.misfit(references.dark, references.white)):
            log.warning("%s: %s", source.name, misfit)
        return references

    @cached_property
    def _probe(self) -> ScanProbe | None:
        return None if self._scan is None else ScanProbe(self._scan)

    def _fit(self, kind: str, cube: Cube) -> Fit:
        return fit_reference(kind, cube, self._source.bands, self._source.samples, self._options, self._scan)

    def _at_bit_depth(self, reference: Reference) -> Reference:
        own_bits = reference.capture.bit_depth
        bits = self._capture.bit_depth
        has_ceilings = reference.saturation and self._source.saturation
        if own_bits and bits and not has_ceilings and reference.peak.max() < 2**own_bits:
            return correction.at_bit_depth(replace(reference, saturation=2**own_bits - 1), 2**bits - 1)
        if reference.saturation == self._given_saturation:  # the user has vouched for that ceiling
            return reference
        return correction.at_bit_depth(reference, self._source.saturation)

    def _settle_binning(self) -> None:
        """Turn binned references from means into sums if the user says so, or if only sums fit the scan."""
        if max(self._binned.values()) == 1:
            return

        def summed(reference: Reference | None, kind: str) -> Reference | None:
            elements = self._binned[kind]
            return reference if reference is None or elements == 1 else correction.summed(reference, elements)

        as_sums = (summed(self.dark, "dark"), summed(self.white, "white"))
        choice = self._options.reference_binning
        if choice is None:
            means_fit = self._is_plausible(self.dark, self.white)
            if means_fit == self._is_plausible(*as_sums):
                raise InputError(
                    f"{self._source.name}: its references were binned less than it was, and its values do not show "
                    "whether the camera averages or adds what it bins. Give --reference-binning mean or sum."
                )
            choice = "mean" if means_fit else "sum"
        log.info("The references are binned as the scan was, by the %s. --reference-binning settles that.", choice)
        if choice == "sum":
            self.dark, self.white = as_sums
            self._white_dark = summed(self._white_dark, "white")

    def _is_plausible(self, dark: Reference | None, white: Reference | None) -> bool:
        if self._probe is None or white is None or self._panel_samples is not None:
            return False
        return self._probe.misfit(None if dark is None else dark.mean, white.mean) is None

    def _compare_dark(self) -> None:
        """Warn of a dark with other settings than the scan. One dark cannot tell its offset from its dark current."""
        if self.dark is None:
            return
        correction.check_gain(self._capture, self.dark)
        if correction.exposure_ratio(self._capture, self.dark) is not None:
            log.warning(
                "%s was exposed for %s and the scan for %s, so dark materials are off. "
                "Take a dark at the scan's exposure.",
                self.dark.name,
                correction.describe_exposure(self.dark.capture),
                correction.describe_exposure(self._capture),
            )

    def _compare_alignment(self, white: Reference) -> None:
        """Warn of a white whose counts fill the top of a 16-bit word, where the scan's do not."""
        ceiling = left_aligned_ceiling(white.peak)
        if ceiling and self._probe is not None and not self._probe.are_multiples_of(FULL_SCALES[-1] + 1 - ceiling):
            log.warning(
                "%s has its counts shifted to the top of 16 bits, and the scan has not, so reflectance is far too low. "
                "Take both in the same pixel format.",
                white.name,
            )

    def _with_white(self, references: References, white: Reference, panel: Floats | None) -> References:
        """Add the white, as a perfect panel would have given it at the scan's exposure and above the scan's dark."""
        correction.check_gain(self._capture, white)
        is_from_calibration = white is self._stored_white
        saturation = references.saturation
        if self._is_recorded:
            white = replace(white, mean=np.where(np.isposinf(white.peak), np.inf, white.mean))
        else:
            correction.check_not_constant(white, self.dark)
            self._compare_alignment(white)
            white, saturation = correction.mark_clipping(white, saturation)
        earlier_scale = white.capture.white_scale
        references = replace(references, white=white.mean, saturation=saturation, white_scale=earlier_scale)

        if earlier_scale is not None and not is_from_calibration:
            if panel is not None:
                log.warning("%s has been corrected already, so --white-reflectance is not applied again.", white.name)
            return references
        ratio = self._exposure_ratio(white)
        if self._white_dark is not None or self._panel_samples is not None:
            references = self._above_scan_dark(references, white)
        if ratio is None and panel is None:
            return references
        return references.with_white_scale((1 if ratio is None else ratio) / np.asarray(1 if panel is None else panel))

    def _exposure_ratio(self, white: Reference) -> Floats | None:
        """Return the factor that brings the white to the scan's exposure, if it needs one, and say so."""
        ratio = correction.exposure_ratio(self._capture, white)
        if ratio is None:
            return None
        exposures = (correction.describe_exposure(white.capture), correction.describe_exposure(self._capture))
        message = "%s was exposed for %s and the scan for %s, so it is scaled by the ratio of the exposures."
        dark = Capture() if self.dark is None else self.dark.capture
        shares_exposure = dark.exposures is not None and correction.describe_exposure(dark) == exposures[0]
        if self._white_dark is not None or shares_exposure:
            log.info(message, white.name, *exposures)
        else:
            log.warning(message + " Without a dark at its own exposure, that is not exact.", white.name, *exposures)
        return ratio

    def _above_scan_dark(self, references: References, white: Reference) -> References:
        """Move the white's response onto the scan's dark. A panel in a part of the slit stands for the whole."""
        dark = np.zeros((references.bands.count, references.samples)) if references.dark is None else references.dark
        own_dark = dark if self._white_dark is None else self._white_dark.mean
        is_clipped = white.mean >= (references.saturation or white.ceiling or np.inf)
        response = np.where(is_clipped, np.inf, white.mean - own_dark[:, self._panel_samples or slice(None)])
        if self._panel_samples is not None:
            response = _panel_spectrum(response, white.name)[:, None]
        return replace(references, white=dark + response, white_scale=np.ones(len(dark)))

    def _report(self, verdict: Verdict, name: str) -> None:
        """Refuse a white without light, and log the other findings that bear on a result."""
        for finding in verdict.findings:
            if finding.code is Code.WHITE_WITHOUT_LIGHT and not self._is_recorded:
                raise InputError(f"{name}: {finding.message}")
            # A white's share of the range matters while it can be taken again. Files often overstate their range.
            if finding.code is Code.WHITE_DIM or (finding.code is Code.DEAD_ELEMENTS and not finding.is_problem):
                continue
            is_serious = finding.is_problem or finding.code is Code.WHITE_UNEVEN
            log.log(logging.WARNING if is_serious else logging.INFO, "%s: %s", name, finding.message)


def _panel_spectrum(response: Floats, name: str) -> Floats:
    """Return the response of a panel in each band from that of its samples, with a warning if those disagree."""
    is_valid = np.isfinite(response)
    usable = is_valid.all(axis=1)
    levels = response[usable].sum(axis=0)
    low, high = np.percentile(levels, [10, 90])
    if usable.any() and high - low > _MAX_PANEL_SPREAD * high:
        log.warning(
            "%s: the samples of --white-region differ by %.0f%%. Keep it within the panel.",
            name,
            100 * (1 - low / high),
        )
    log.info("%s: the panel fills a part of the slit, so differences of light across it are not corrected.", name)

    with np.errstate(invalid="ignore"):
        spectrum = response.sum(axis=1, where=is_valid) / is_valid.sum(axis=1)
    # Where many samples clip, the mean of the others is too low.
    return np.where(np.isposinf(response).mean(axis=1) > 0.1, np.inf, spectrum)
