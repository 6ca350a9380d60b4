"""Smooth phases behind a plate that is wider than the camera, and the maps that a user gets of them."""

import dataclasses

import jax
import numpy as np
import plate
import pytest
import tifffile
from numpy_bench import near_field
from scipy import ndimage

import pumjax as pj

OPTICS = pj.NearField(plate.WAVELENGTH, plate.DISTANCE, plate.PIXEL)
LENGTHS = "--near-field", "--wavelength", "591nm", "--distance", "1.43mm", "--pixel", "6.45um"
SOURCE = "github.com/vccimaging/PhaseIntensityMicroscope"
slow = pytest.mark.slow


def frames_of(turns, seed=0):
    """Return counts of hills of so many turns and an empty frame, on 96x96 pixels, and the hills' phase there."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((160, 160)) / 48 - 5 / 3
    grain = ndimage.gaussian_filter(rng.normal(size=y.shape), 1.5)
    mask = np.exp(1j * grain / grain.std() - 0.1 * (y + 0.5) ** 2)
    hills = 2 * np.pi * np.multiply.outer([*turns, 0], np.exp(-((y - 0.2) ** 2) - x**2))
    light = near_field(
        mask * np.exp(1j * hills), plate.WAVELENGTH, plate.DISTANCE, plate.PIXEL, plate.PIXEL, (96, 96), 1
    )
    counts = rng.poisson(1e4 * light)
    return counts[:-1], counts[-1], hills[:-1, 32:-32, 32:-32]


def behind_a_plate(frames, blank, mask=None, **options):
    options |= {"origin": "center", "optics": OPTICS, "empty": blank, "free_modulus": mask is None}
    return pj.Problem.from_intensities(frames, pj.UnknownMask() if mask is None else mask, **options)


@slow
def test_a_phase_of_many_turns_comes_out_whole_up_to_the_edge_of_the_view():
    frames, blank, hills = frames_of([3])
    result = pj.solve(behind_a_plate(frames[0], blank))
    error = np.std(pj.unwrapped_phase(result, level=False) - hills[0])
    assert error < 0.15 and 0.5 < result.error_estimate / error < 3 and result.verdict != pj.Verdict.FAILED
    assert np.median(abs(result.object[result.lit])) == pytest.approx(1, abs=0.02) and "as smooth" in result.summary()


@slow
@pytest.mark.thorough
def test_a_plate_from_one_series_serves_the_next():
    frames, blank, hills = frames_of([1, -0.5, 0.3, -1])
    first = pj.solve(behind_a_plate(frames[:2], blank, series=True))
    later = pj.solve(behind_a_plate(frames[2:], None, first.mask, series=True))
    found = np.concatenate([pj.unwrapped_phase(one, level=False) for one in (first, later)])
    assert np.std(found - hills, axis=(1, 2)).max() < 0.06 and first.verdict == later.verdict == pj.Verdict.GOOD


@slow
@pytest.mark.thorough
def test_a_smooth_fit_is_the_same_under_jit_and_can_be_calibrated():
    frames, blank, hills = frames_of([1])

    def run(frame, blank):
        return pj.solve(behind_a_plate(frame, blank), max_steps=60).object

    frame, blank = frames[0].astype(np.float32), blank.astype(np.float32)
    assert pj.relative_error(jax.jit(run)(frame, blank), run(frame, blank)) < 0.02
    result = pj.calibrate(behind_a_plate(frame, blank), fit="background")
    assert np.std(pj.unwrapped_phase(result, level=False) - hills[0]) < 0.06


@slow
def test_the_empty_frame_of_another_plate_fails():
    result = pj.solve(behind_a_plate(frames_of([1])[0][0], frames_of([1], seed=1)[1]), max_steps=200)
    assert result.verdict == pj.Verdict.FAILED


@slow
def test_a_measured_lens_from_the_command_line(cli, public_file):
    for name in ("lenses", "lenses-empty"):
        whole = tifffile.imread(public_file(f"measured/plate/{name}.tif", SOURCE))
        tifffile.imwrite(f"{name}.tif", whole[490:890, 680:1080])
    scales = "--index", plate.INDEX, "--magnification", plate.MAGNIFICATION
    status, out, _ = cli(
        "reconstruct", "lenses.tif", "--empty", "lenses-empty.tif", *LENGTHS, *scales, "-o", "lens.tif"
    )
    assert status == 0 and "Verdict: good" in out
    with tifffile.TiffFile("lens.tif") as file:
        height, pixel = file.asarray()[3] * 1e-9, 1e-6 / file.pages[0].resolution[0]
    assert plate.paraboloid(height, pixel, np.array([200, 200]))[0] == pytest.approx(2.5e-3, rel=0.06)


@slow
def test_measured_cells_predict_the_shift_of_the_speckle(public_file):
    frame, blank = (
        tifffile.imread(public_file(f"measured/plate/{name}.tif", SOURCE))[400:592, 600:792]
        for name in ("cells", "cells-empty")
    )
    shifts = plate.predicted_shift(pj.unwrapped_phase(pj.solve(behind_a_plate(frame, blank)), level=False))
    inner = (slice(None), slice(12, -12), slice(12, -12))
    assert np.corrcoef(shifts[inner].ravel(), plate.tracked_shift(frame, blank)[inner].ravel())[0, 1] > 0.95


@pytest.fixture
def bowl():
    """A stored result with a tilted bowl of several turns as its object, and that bowl without tilt or mean."""
    y, x = np.indices((21, 31)) - np.reshape([10, 15], (2, 1, 1))
    phase = 0.05 * (y**2 + x**2)
    stored = pj.io.load_result(__file__.replace("test_plate.py", "data/result-v2.npz"))
    optics = pj.NearField(500e-9, 1e-3, np.array([4e-6, 8e-6]))
    result = dataclasses.replace(stored, object=0.5 * np.exp(1j * (phase + 0.3 * x)), optics=optics, lit=None)
    return result, phase - phase.mean()


def test_maps_match_their_closed_forms(bowl):
    result, phase = bowl
    np.testing.assert_allclose(pj.unwrapped_phase(result), phase, atol=1e-6)
    np.testing.assert_allclose(np.diff(pj.unwrapped_phase(result, level=False) - phase), 0.3, atol=1e-6)
    np.testing.assert_allclose(pj.optical_path(result, wavelength=1e-6) / 1e-6, phase / 2 / np.pi, atol=1e-6)
    np.testing.assert_allclose(pj.height(result, 1.58, medium=1.33) / 500e-9, phase / 2 / np.pi / 0.25, atol=1e-6)
    lit = np.pad(np.ones((19, 27), bool), ((1, 1), (2, 2)))
    assert pj.unwrapped_phase(dataclasses.replace(result, lit=lit)).shape == (19, 27)
    with pytest.raises(ValueError, match="shows no height"):
        pj.height(result, 1.0)
    with pytest.raises(ValueError, match="no wavelength"):
        pj.optical_path(dataclasses.replace(result, optics=None))


def test_a_stack_for_imagej_has_its_frames_labels_and_pixel_size(bowl, tmp_path):
    result, phase = bowl
    pair = np.stack([result.object, result.object.conj()])
    result = dataclasses.replace(result, object=pair, frame_residuals=np.ones(2))
    pj.io.save_images(tmp_path / "maps.tif", result, index=1.5, magnification=10)
    with tifffile.TiffFile(tmp_path / "maps.tif") as file:
        stack, stated = file.asarray(), file.imagej_metadata
        assert file.series[0].axes == "TCYX" and file.pages[0].resolution == pytest.approx((1 / 0.8, 1 / 0.4))
    assert stated["unit"] == "um" and stated["Labels"][7] == "height (nm)" and "Verdict" in stated["Info"]
    nanometres = -phase * 500 / 2 / np.pi
    np.testing.assert_allclose(stack[1], [0 * phase + 0.5, -phase, nanometres, 2 * nanometres], atol=1e-2)
