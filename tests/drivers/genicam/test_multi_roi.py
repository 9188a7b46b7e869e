"""Sending only the rows that a model reads."""

import logging
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import edgehsi
from edgehsi.core.errors import InputError
from edgehsi.engine.references import load_calibration
from edgehsi_drivers.camera.regions import plan_regions
from edgehsi_drivers.genicam import open_source
from edgehsi_sim.camera.device import CameraFaults
from tests.drivers.camera.stations import belt_model, calibrate, station
from tests.drivers.camera_reading import Reader, next_line, started
from tests.drivers.rigs_camera import camera_rig
from tests.support import write_envi

BANDS = 112
WHOLE_FRAME_HZ = 200


@pytest.fixture
def rig(tmp_path):
    faults = CameraFaults(link_limit=48 * BANDS * 3 // 2 * WHOLE_FRAME_HZ)
    with camera_rig(tmp_path, bands=BANDS, rate_hz=WHOLE_FRAME_HZ, faults=faults) as made:
        yield made


@given(st.sets(st.integers(5, 60), min_size=1), st.sampled_from([0, 3]), st.integers(1, 8))
def test_regions_are_even_apart_few_enough_and_hold_each_row_with_its_margins(rows, margin, most):
    regions = plan_regions(np.array(sorted(rows)), range(5, 61), margin, most)
    sent = [row for region in regions for row in region]
    assert len(regions) <= most
    assert sent == sorted(set(sent))
    assert all(region.start % 2 == 0 == len(region) % 2 for region in regions)
    assert {near for row in rows for near in range(max(row - margin, 5), min(row + margin, 60) + 1)} <= set(sent)


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize(("correction", "sent_rows"), [("true", 6 + 12 + 6), ("false", 4 + 6 + 2)])
def test_chosen_rows_come_exactly_with_their_wavelengths(rig, correction, sent_rows, flip):
    nodes = f"Height=100,OffsetY=5,AberCorrection_Enable={correction}"
    options = {"nodes": nodes, "regions": "0:2,40:45,99:100", "flip_bands": flip, "wavelength_polynomial": "900,8"}
    with started(rig.with_options(**options)) as source:
        rows = ((source.info.bands.wavelengths_nm - 900) / 8).astype(int)
        assert {0, 1, 40, 41, 42, 43, 44, 99} <= set(rows)
        assert len(source.info.bands.segments) == 3
        assert source.read_nodes()["Height"] == sent_rows
        Reader(source, more=3).read_to(8).assert_in_place(lambda number: rig.expected(number)[rows + 5])
    with closing(open_source(rig.with_options(wavelength_polynomial="900,8"))) as source:
        assert source.info.bands.count == 100


@pytest.mark.slow
@pytest.mark.parametrize("references", ["calibration file", "cubes"])
def test_a_station_sets_the_regions_for_its_model_and_gives_the_same_labels_faster(
    rig, tmp_path, trained, references, caplog
):
    model = belt_model(rig, trained, tmp_path / "m.ehsi", "spa(5) | lda")
    flags = {"source.multi_roi": True, "source.rate_hz": 2 * WHOLE_FRAME_HZ}
    assert calibrate(rig, tmp_path / "c.ehsc", **flags)["applied"]
    whole = load_calibration(tmp_path / "c.ehsc")
    assert whole.bands.count == BANDS
    given = {"calibration__file": tmp_path / "c.ehsc"}
    if references == "cubes":
        cubes = {"dark": whole.dark, "white": whole.white}
        centres = whole.bands.wavelengths_nm
        given = {
            f"calibration__{kind}": write_envi(tmp_path / f"{kind}.hdr", cubes[kind][None], centres) for kind in cubes
        }

    with pytest.raises(InputError, match="use multi-ROI"), station(rig.url, model=model, source__rate_hz=400, **given):
        pass
    with station(rig.url, model=model, record__folder=tmp_path / "rec", **flags, **given) as run:
        run.more_lines(256)
        info = run.runner.feed.info
        with pytest.raises(InputError, match="uncovered"):
            run.ask("model", {"path": str(belt_model(rig, trained, tmp_path / "all.ehsi"))})
        assert run.ask("reference", {"kind": "dark", "lines": 8})["applied"]
        rig.power_off()
        run.alarm("source-away")
        rig.replug()
        run.more_lines(5)
    assert (info.rate_hz, info.bands.count < BANDS / 4) == (400, True)
    assert not [each for each in caplog.records if each.levelno >= logging.WARNING and "resampled" in each.getMessage()]

    engine = edgehsi.Engine(edgehsi.load_model(model), 48, whole.dark, whole.white, saturation=4095)
    for number in range(256):
        np.testing.assert_array_equal(run.seen.labels[number], engine.process(rig.expected(number)).labels)
    with station(tmp_path / "rec") as replay:
        replay.more_lines(256 - len(replay.seen.lines))
    assert all(np.array_equal(replay.seen.labels[number], run.seen.labels[number]) for number in range(256))


def test_regions_that_a_killed_run_left_on_do_not_get_the_wrong_wavelengths(rig, tmp_path, caplog):
    def leave_regions_on():
        rig.camera._registers.write(region_y_0=10, region_h_0=8, regions_enabled=True, correction=False)

    leave_regions_on()
    with started(rig.address) as source:
        np.testing.assert_array_equal(next_line(source), rig.expected(0))

    leave_regions_on()
    (tmp_path / "eight.txt").write_text("\n".join(str(1000 + row) for row in range(8)))
    with started(rig.with_options(wavelengths=tmp_path / "eight.txt")) as source:
        np.testing.assert_array_equal(next_line(source), rig.expected(0)[10:18])
    assert not caplog.records
    with closing(open_source(rig.with_options(profile="generic"))):
        assert "multi-ROI was left on" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regions": "0:4", "nodes": "BinningVertical=2", "profile": "generic"}, "only without binning"),
        ({"regions": "100:120"}, "must lie in the 112 rows"),
        ({"regions": "0:4", "crop_bands": "10:20"}, "must lie in"),
        ({"regions": "0:4", "spectral_axis": "columns", "profile": "generic"}, "its bands are columns"),
        ({"choose_bands": "true"}, "choose_bands"),
    ],
)
def test_regions_that_cannot_be_had_are_refused(rig, options, message):
    with pytest.raises(InputError, match=message):
        open_source(rig.with_options(**options))
