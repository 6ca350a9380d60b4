"""The maps of a result beside their closed forms, and the stack for ImageJ."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import tifffile

import pumjax as pj

DATA = Path(__file__).with_name("data")
OPTICS = pj.NearField(500e-9, 1e-3, np.array([4e-6, 8e-6]))
Y, X = np.indices((48, 64))
CELL = 8 * np.maximum(1 - ((Y - 24) ** 2 + (X - 16) ** 2) / 14**2, 0)
TILT = 0.3 * X - 0.1 * Y


def result_of(f, **fields):
    fields = {"object": f, "optics": OPTICS, "lit": None} | fields
    return dataclasses.replace(pj.io.load_result(DATA / "result-v2.npz"), **fields)


def test_maps_match_their_closed_forms():
    result = result_of(0.5 * np.exp(1j * (CELL + TILT + 1)))
    np.testing.assert_allclose(pj.unwrapped_phase(result), CELL, atol=1e-6)
    assert np.ptp(pj.unwrapped_phase(result, level=False) - CELL - TILT) < 1e-6
    np.testing.assert_allclose(pj.optical_path(result, wavelength=1e-6) / 1e-6, CELL / 2 / np.pi, atol=1e-6)
    np.testing.assert_allclose(pj.height(result, 1.58, medium=1.33) / 500e-9, CELL / 2 / np.pi / 0.25, atol=1e-6)
    angles = np.gradient(CELL * 500e-9 / 2 / np.pi, 4e-6, 8e-6)
    np.testing.assert_allclose(pj.refraction(result), angles, atol=1e-8)
    lit = np.pad(np.ones((46, 60), bool), ((1, 1), (2, 2)))
    lit[5, 5] = False
    phase = pj.unwrapped_phase(dataclasses.replace(result, lit=lit))
    assert phase.shape == (46, 60) and np.argwhere(np.isnan(phase)).tolist() == [[4, 3]]
    with pytest.raises(ValueError, match="shows no height"):
        pj.height(result, 1.0)
    with pytest.raises(ValueError, match="no wavelength"):
        pj.optical_path(dataclasses.replace(result, optics=None))
    with pytest.raises(ValueError, match="Only a speckle fit"):
        pj.dark_field(result)


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_step_on_a_tilted_substrate_keeps_its_height(seed):
    rng = np.random.default_rng(seed)
    upper, tilt = rng.integers(20, 44) < X, rng.normal(size=2) @ np.array([Y, X]).swapaxes(0, 1) * 0.1
    result = result_of(np.exp(1j * (2 * upper + tilt + 0.03 * rng.normal(size=X.shape))))
    phase = pj.unwrapped_phase(result)
    assert phase[upper].mean() - phase[~upper].mean() == pytest.approx(2, abs=0.02)
    assert np.abs(pj.unwrapped_phase(result, background=upper) + 2 * ~upper).mean() < 0.03


@pytest.mark.parametrize("seed", range(5))
def test_parts_that_dark_bars_divide_are_joined(seed):
    rng = np.random.default_rng(seed)
    clear = (Y % rng.integers(9, 20) > 2) & (X % rng.integers(9, 20) > 2)
    truth = rng.uniform(-1.5, 1.5) * X + rng.uniform(-1.5, 1.5) * Y + 0.005 * (X - 30) ** 2
    phase = pj.unwrapped_phase(result_of(clear * np.exp(1j * truth)), level=False)
    assert np.ptp((phase - truth)[clear]) < 1e-6 and np.isnan(phase[~clear]).all()


def test_a_stack_for_imagej_has_its_frames_labels_ranges_and_pixel_size(tmp_path):
    pair = 0.5 * np.exp(1j * np.stack([CELL, -CELL]))
    pj.io.save_images(tmp_path / "maps.tif", result_of(pair, frame_residuals=np.ones(2)), index=1.5, magnification=10)
    with tifffile.TiffFile(tmp_path / "maps.tif") as file:
        stack, stated = file.asarray(), file.imagej_metadata
        assert file.series[0].axes == "TCYX" and file.pages[0].resolution == pytest.approx((1 / 0.8, 1 / 0.4))
    assert stated["unit"] == "um" and stated["Labels"][7] == "height (nm)" and "Verdict" in stated["Info"]
    nanometres = -CELL * 500 / 2 / np.pi
    np.testing.assert_allclose(stack[1], [0 * CELL + 0.5, -CELL, nanometres, 2 * nanometres], atol=1e-2)
    assert stated["Ranges"][-2:] == pytest.approx((2 * nanometres.min(), -2 * nanometres.min()), rel=0.05)


def test_version_1_of_the_stack_opens_whole():
    stack, stored = pj.io.read_array(DATA / "images-v1.tif"), pj.io.load_result(DATA / "result-v3.npz")
    np.testing.assert_array_equal(stack.ravel(), tifffile.imread(DATA / "images-v1.tif").ravel())
    np.testing.assert_allclose(stack.reshape(2, 4, 8, 8)[:, 0], abs(stored.object[:, 2:-2, 2:-2]), rtol=1e-6)
