"""A mask with no design on a stage, in the near field."""

import numpy as np
import pytest
from light_bench import scan_error
from scan_bench import diffuser_scan
from scipy import ndimage

import pumjax as pj

OPTICS = pj.NearField(633e-9, 3e-3, 8e-6)


def scan_of(off, grain, seed=0):
    return diffuser_scan(np.random.default_rng(seed), off, grain, side=32, span=12, distance=3e-3)


def problem_of(scan, **options):
    return pj.Problem.from_intensities(
        scan.frames, pj.UnknownMask((44, 44)), origin="center", mask_shifts=scan.shifts, optics=OPTICS, **options
    )


@pytest.mark.parametrize("grain", [0, 2])
def test_the_speckle_shows_the_shifts(grain):
    for seed in range(3):
        scan, valid = scan_of(0, grain, seed), np.random.default_rng(seed).random((64, 64)) > 0.02
        errors = pj.find_shifts(np.where(valid, scan.frames, np.nan), OPTICS, valid) - scan.shifts
        assert abs(errors - errors.mean(axis=0)).max() < 1
    coarse = pj.NearField(633e-9, 3e-3, 16e-6, 8e-6)
    np.testing.assert_allclose(2 * pj.find_shifts(scan.frames, coarse), pj.find_shifts(scan.frames, OPTICS))


def test_frames_that_show_no_shifts_are_refused():
    frames, rng = scan_of(0, 0).frames, np.random.default_rng(0)
    stranger = np.concatenate([frames[:12], rng.exponential(frames.mean(), (1, 64, 64))])
    for y, optics, message in (
        (frames, pj.FarField(633e-9, 0.1, 8e-6, 8e-6), "speckle does not move"),
        (frames[:3], OPTICS, "at least 8"),
        (np.ones((8, 64, 64)), OPTICS, "nothing has moved"),
        (stranger, OPTICS, "frame 12 matches too few"),
    ):
        with pytest.raises(ValueError, match=message):
            pj.find_shifts(y, optics)


def test_a_masks_smoothness_runs_from_flat_pixels_to_a_band_limited_shift():
    rng, shifts = np.random.default_rng(0), np.array([(0, 0), (24, 24), (10.3, 12.6)])
    mask = ndimage.gaussian_filter(rng.normal(size=(32, 32)) + 1j * rng.normal(size=(32, 32)), 1.5, mode="wrap")
    problem = pj.Problem.from_magnitudes(np.ones((3, 16, 16)), mask, origin="corner", mask_shifts=shifts)
    smooth = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(mask), -shifts[2]))
    for value, moved in ((0, ndimage.shift(mask, -shifts[2], order=1)), (1, smooth)):
        found = pj.predict_intensities(problem.with_instrument(pj.Instrument(mask_smoothness=value)), np.ones((8, 8)))
        expected = abs(np.fft.fft2(moved[:8, :8], (16, 16), norm="ortho")) ** 2
        np.testing.assert_allclose(found[2], expected, atol=3e-3 * expected.max())
    moving_object = pj.Problem.from_magnitudes(np.ones((3, 64, 64)), mask, origin="corner", object_shifts=shifts)
    with pytest.raises(ValueError, match="no mask_shifts"):
        moving_object.with_instrument(pj.Instrument(mask_smoothness=1))


def test_the_speckle_gives_the_positions_of_files(tmp_path):
    np.save(tmp_path / "y.npy", (scan := scan_of(0, 0)).frames)
    lengths = {"wavelength": 633e-9, "distance": 3e-3, "pixel": 8e-6, "near_field": True}
    problem, notes = pj.io.Setup(tmp_path / "y.npy", mask_shifts="speckle", object_size=32, **lengths).load()
    np.testing.assert_allclose(problem.scan.shifts, scan.shifts, atol=0.3)
    assert problem.object_shape == (32, 32) and any("from the speckle" in note for note in notes)
    with pytest.raises(ValueError, match="needs --near-field"):
        pj.io.Setup(tmp_path / "y.npy", mask_shifts="speckle", object_size=32).load()


@pytest.mark.slow
def test_exact_positions_need_no_calibration():
    for grain in (0, 2):
        result = pj.solve(problem_of(scan := scan_of(0, grain)))
        assert scan_error(result.object, scan) < 0.02 and result.verdict == pj.Verdict.GOOD


@pytest.mark.slow
def test_calibration_finds_the_positions_and_the_masks_smoothness():
    for grain in (0, 2):
        result = pj.calibrate(problem_of(scan := scan_of(0.4, grain)), fit=["positions", "mask_smoothness"])
        assert scan_error(result.object, scan) < 0.05  # So short a scan leaves a slow phase less certain.
        assert abs((result.instrument.mask_smoothness or 0) - (grain > 0)) < 0.1
