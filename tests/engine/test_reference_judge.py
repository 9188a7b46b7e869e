"""References that are not what they should be, from files and from Python."""

import numpy as np
import pytest

import edgehsi
from edgehsi.core.bands import Bands
from edgehsi.engine.reference_judge import judge_references
from edgehsi.engine.references import References
from tests.commands import cli, cli_json, refusal
from tests.engine.bench_top import BANDS, LABELS, LIGHT, SAMPLES, TILE, TRUTH, WAVELENGTHS, error, warnings_of
from tests.support import read_map


def test_clean_references_with_vignetting_dust_and_a_dead_column_give_no_warning(bench):
    light = LIGHT.copy()
    light[:, 20:22] *= 0.5
    light[:, 41] = 0
    for name, view in (("scan", TRUTH), ("white", TILE)):
        bench.write(name, bench.counts(view, light))
    values, warnings = bench.convert()
    assert (warnings, np.isnan(values).any()) == ("", False)
    assert error(values) < 0.03


@pytest.mark.parametrize("lines", [1, 16])
@pytest.mark.parametrize("light", [0, 2], ids=["lamp off", "a glimmer"])
def test_a_white_without_light_is_refused_everywhere(bench, lines, light):
    white = bench.counts(TILE[:lines], light)
    bench.write("white", white)
    bench.model()
    for command in (("convert", "-o", "out.hdr"), ("run", "--model", "model.ehsi")):
        assert "white.raw: The white is hardly" in refusal(*command, "scan.hdr", *bench.references, cwd=bench.folder)
    with pytest.raises(edgehsi.InputError, match="hardly brighter"):
        edgehsi.Engine(bench.model(), SAMPLES, bench.counts(0 * TILE), white)


@pytest.mark.parametrize(
    ("white_light", "flags"),
    [(0, ("--white", "white.hdr")), (0.08 * LIGHT, ()), (LIGHT / 4, ())],
    ids=["lamp off and no dark", "bare belt", "other bit depth"],
)
def test_a_white_that_is_darker_than_the_scan_is_reported(bench, white_light, flags):
    bench.write("white", bench.counts(TILE, white_light))
    assert "times as bright as its white" in bench.convert(*flags)[1]


def test_bands_without_light_are_left_out_of_cubes_and_models(bench):
    light = LIGHT.copy()
    unlit = [0, 1, 2, 14, 15, 16, 17, 18]
    light[unlit] = 3
    for name, view in (("scan", TRUTH), ("white", TILE)):
        bench.write(name, bench.counts(view, light))
    values, warnings = bench.convert()
    assert (np.flatnonzero(~bench.good_bands).tolist(), warnings) == (unlit, "")
    assert np.isnan(values[:, unlit]).all()
    assert error(values[:, bench.good_bands], TRUTH[:, bench.good_bands]) < 0.02

    np.save(bench.folder / "labels.npy", LABELS)
    flags = ("scan.hdr", *bench.references)
    trained = cli_json("train", *flags, "--labels", "labels.npy", "--recipe", "sam", "-o", "m.ehsi", cwd=bench.folder)
    assert trained["dropped_bands"] == [band + 1 for band in unlit]
    assert not warnings_of(cli("run", *flags, "--model", "m.ehsi", "--out", "map.hdr", cwd=bench.folder))
    assert np.array_equal(read_map(bench.folder / "map.hdr"), LABELS)


def test_a_point_spectrometer_s_unlit_ends_are_found_from_one_reading():
    rng = np.random.default_rng(0)
    lamp = np.r_[np.zeros(40), 9000 * np.sin(np.linspace(0.05, 3.09, 300)), np.zeros(40)]
    dark, white = (1500 + each + rng.normal(0, 5, 380) for each in (0, lamp))
    good = (
        judge_references(References(Bands(380), 1, dark[:, None], white[:, None])).references.calibration().good_bands
    )
    assert np.flatnonzero(good).tolist() == list(range(40, 340))


@pytest.mark.parametrize(
    ("off_tile", "beside"),
    [(np.r_[0:14, 45:60], 0.06), (np.r_[36:60], 0.35), (np.r_[24:36], 0.5)],
    ids=["narrow tile", "grey belt on one side", "two tiles"],
)
def test_columns_off_the_tile_are_flagged_and_never_amplified(bench, off_tile, beside):
    view = TILE.copy()
    view[..., off_tile] = beside
    bench.write("white", bench.counts(view))
    values, warnings = bench.convert()
    assert "far darker in samples" in warnings
    on_tile = np.setdiff1d(np.arange(SAMPLES), off_tile)
    assert np.isfinite(values[..., on_tile]).all()
    assert error(values[..., on_tile], TRUTH[..., on_tile]) < 0.02
    assert np.nanmax(values) < 1
    assert np.isnan(values[..., off_tile]).all()


def test_lines_in_which_the_tile_had_not_come_are_left_out(bench):
    view = TILE.copy()
    view[:9] = np.array([*[0.07] * 7, 0.4, 0.8])[:, None, None]
    bench.write("white", bench.counts(view))
    values, warnings = bench.convert()
    assert "9 of the 16 lines" in warnings
    assert error(values) < 0.02


def test_a_lamp_that_flickers_is_reported(bench):
    bench.write("white", bench.counts(TILE * np.resize([1, 0.75], 16)[:, None, None]))
    assert "varied by 1" in bench.convert()[1]


def test_light_in_the_dark_is_reported(bench):
    bench.write("dark", bench.counts(0.06 * TILE))
    assert "lamp's spectrum in it, at 6%" in bench.convert()[1]


def test_lines_of_a_dark_that_saw_light_or_never_came_are_left_out(bench):
    dark = bench.counts(TILE * np.r_[0.9, 0.4, 0.1, np.zeros(13)][:, None, None])
    dark[9:11] = 0
    bench.write("dark", dark)
    values, warnings = bench.convert()
    assert "3 of the 16 lines" in warnings
    assert error(values) < 0.02


@pytest.mark.parametrize(("ceiling", "factor"), [(4095, 1), (4095, 16), (3000, 1)])
def test_a_white_that_clips_throughout_does_not_pass_for_a_made_up_one(bench, ceiling, factor):
    bench.write("white", bench.counts(TILE, 9000, ceiling=ceiling) * np.uint16(factor))
    done = cli("convert", "scan.hdr", *bench.references, "-o", "o.hdr", cwd=bench.folder, code=2 * (ceiling == 4095))
    assert "seems to be saturated" in done.stderr


def test_a_scan_without_light_and_a_white_in_another_alignment_are_reported(bench):
    bench.write("white", bench.counts(TILE) * np.uint16(16))
    assert "top of 16 bits" in bench.convert()[1]
    bench.write("white", bench.counts(TILE))
    bench.write("scan", bench.counts(0 * TRUTH))
    assert "lamp was on" in bench.convert()[1]


def test_a_dark_above_the_scan_is_reported(bench):
    bench.write("scan", bench.counts(TRUTH / 20))
    bench.write("dark", bench.counts(0 * TILE, dark=330))
    assert "darker than its dark" in bench.convert()[1]


@pytest.mark.parametrize(("ceiling", "factor"), [(4095, 1), (4095, 16), (3000, 1), (2900, 0.37), (4000, 4)])
def test_clipping_is_found_at_any_level_and_no_clipped_value_passes(bench, ceiling, factor):
    glint = TRUTH.copy()
    glint[3, :, 5] = 9
    for name, view in (("scan", glint), ("dark", 0 * TILE), ("white", TILE)):
        counts = bench.counts(view, LIGHT * (ceiling - 120) / 2900, ceiling=ceiling)
        bench.write(name, (counts * factor).astype(np.uint16 if factor % 1 == 0 else np.float32))
    values, warnings = bench.convert()
    assert "saturates" in warnings
    assert np.isnan(values[3, BANDS // 2, 5])
    values[:, counts.max(axis=0) == ceiling] = np.nan  # some of these are repaired from their neighbours
    assert error(values[4:], TRUTH[4:]) < 0.02


def test_the_ceiling_of_left_aligned_counts_is_known_from_a_white_that_does_not_clip(bench):
    scan = bench.counts(TRUTH)
    scan[3, 7, 5] = 4095
    for name, counts in (("scan", scan), ("dark", bench.counts(0 * TILE)), ("white", bench.counts(TILE))):
        bench.write(name, counts * np.uint16(16))
    values, warnings = bench.convert()
    assert (np.argwhere(np.isnan(values)).tolist(), warnings) == ([[3, 7, 5]], "")


def test_a_calibration_file_is_judged_by_info_and_by_a_run(bench):
    view = TILE.copy()
    view[..., 40:] = 0.1
    dark, white = (bench.counts(each).mean(axis=0) for each in (0 * TILE, view))
    References(Bands(BANDS, WAVELENGTHS), SAMPLES, dark, white, 4095).save(bench.folder / "c.ehsc")
    assert cli_json("info", bench.folder / "c.ehsc")["codes"] == ["white-uneven"]
    assert "samples 40-59" in bench.convert("--calibration", "c.ehsc")[1]
