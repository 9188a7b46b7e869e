"""What `edgehsi doctor` can tell of a station without opening its instruments."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from edgehsi.core.errors import InputError
from edgehsi.core.source import SourceInfo
from edgehsi.engine.reference_choice import CalibrationSettings, choose_references
from edgehsi.engine.references import load_calibration
from edgehsi.formats.options import DEFAULTS
from edgehsi.formats.spectra_cube import open_as_cube
from edgehsi.model.band_matching import map_to_model
from edgehsi.model.model import Model, load_model
from edgehsi.reports.machine_checks import Finding, port_access
from edgehsi.runtime.drivers import parse_address
from edgehsi.runtime.station import Station, load_station
from edgehsi.sorting.ejection import check_targets
from edgehsi.sorting.objects import ObjectSettings


@dataclass
class StationFacts:
    """What a station's files say about the speed that is needed, and the findings from reading them."""

    model: Model | None = None
    model_path: Path | None = None
    rate_hz: float | None = None
    samples: int = 1024
    threads: int = 1
    calibration: CalibrationSettings | None = None
    findings: list[Finding] = field(default_factory=list)

    def take_source(self, source: SourceInfo | None) -> list[Finding]:
        """Go by the width and rate of an instrument that was opened, and return what does not fit it."""
        if source is None:
            return []
        self.samples = source.samples
        self.rate_hz = source.rate_hz or self.rate_hz
        found = StationFacts()
        with found.noting_problems("references"):
            if self.calibration:
                choose_references(self.calibration, source, None, DEFAULTS)
        with found.noting_problems("model"):
            if self.model:
                map_to_model(self.model, source.bands, source.name, source.good_bands)
        return found.findings

    @contextmanager
    def noting_problems(self, subject: str) -> Iterator[None]:
        """Turn an `InputError` in the block into a finding, so that the other checks still run."""
        try:
            yield
        except InputError as error:
            self.findings.append(Finding("problem", subject, str(error)))


def read_station(path: Path) -> StationFacts:
    """Check a station's ports, model, ejection targets and references against each other.

    Faults in those become findings. Only a station file that cannot be loaded raises `InputError`.
    """
    if path.suffix.lower() != ".toml":
        raise InputError(f"{path}: expected a station's .toml. A model goes after --model.")
    station, folder = load_station(str(path), {})
    facts = StationFacts(
        rate_hz=station.source.rate_hz, threads=station.engine.threads, calibration=station.calibration
    )
    facts.findings += _check_ports(station)
    with facts.noting_problems("model"):
        facts.model = load_model(station.model) if station.model else None
        facts.model_path = station.model
    with facts.noting_problems("eject"):
        if facts.model and station.eject:
            check_targets(station.eject, station.objects or ObjectSettings(), facts.model)
    with facts.noting_problems("lines"):
        _check_lines(station, folder, facts)
    return facts


def _check_ports(station: Station) -> Iterator[Finding]:
    """Check access to each device file that the station's source, ejectors and stage name."""
    urls = [station.source.url]
    if station.eject:
        urls += station.eject.outputs
    if station.stage:
        urls.append(station.stage.url)
    for url in urls:
        address = parse_address(url)
        if address and address.target.startswith("/"):
            yield port_access(address.target, "problem")


def _check_lines(station: Station, folder: Path, facts: StationFacts) -> None:
    """Check that the references and the model fit the source's lines, and note their width in `facts`.

    A file gives its own width and bands. For an instrument, they are taken from its references.
    """
    settings = station.calibration
    is_file = parse_address(station.source.url) is None
    cube_path = settings.white or settings.dark
    if is_file:
        cube_path = folder / Path(station.source.url).expanduser()

    if settings.file and not is_file:
        stored = load_calibration(settings.file)
        source = SourceInfo(settings.file.name, stored.samples, stored.bands, np.dtype(np.uint16))
        choose_references(settings, source, None, DEFAULTS)
    elif cube_path:
        with open_as_cube(cube_path, DEFAULTS) as cube:
            source = cube.source_info(None if is_file else cube.bright_value)
            choose_references(settings, source, cube if is_file else None, DEFAULTS)
    else:
        facts.findings.append(Finding("note", "lines", "only the instrument can tell their width and bands."))
        return

    facts.samples = source.samples
    if facts.model:
        map_to_model(facts.model, source.bands, source.name, source.good_bands)
    facts.findings.append(Finding("ok", "lines", f"{source.samples} samples, {source.bands}."))
