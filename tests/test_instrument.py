"""The instrument's forward model against NumPy and SciPy, and solving on a known instrument."""

import dataclasses

import jax
import numpy as np
import numpy_bench as bench
import pytest
from helpers import PATTERN, SHAPE, error, rebuilt, scene
from scipy import ndimage

import pumjax as pj
from pumjax.solvers.calibration.choice import choose

RNG = np.random.default_rng(0)
PHASE, OBJECT = RNG.uniform(0, 2 * np.pi, (2, 12, 14)), RNG.random((12, 14))
Y, X = np.indices((12, 14)) - np.array([5.5, 6.5])[:, None, None]


def on(instrument):
    options = {"origin": "center", "constraint": pj.NonNegative(), "instrument": instrument}
    return pj.Problem.from_intensities(np.ones((2, 40, 40)), np.exp(1j * PHASE), **options)


def light(mask, period=40, center=(0, 0), turn=0):
    u, v = np.indices((40, 40)) - 20 - np.reshape(center, (2, 1, 1))
    u, v = u * np.cos(turn) + v * np.sin(turn), v * np.cos(turn) - u * np.sin(turn)
    waves = np.exp(-2j * np.pi * (u[..., None, None] * Y + v[..., None, None] * X) / period)
    return abs(np.einsum("jab,uvab->juv", mask * OBJECT, waves) / period) ** 2


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        (
            {"phase_depth": 0.8, "crosstalk": 0.6},
            np.exp(0.8j * ndimage.gaussian_filter(PHASE, (0, 0.6, 0.6), truncate=8)),
        ),
        ({"unmodulated": 0.1, "exposure": [1, 4]}, (0.9 * np.exp(1j * PHASE) + 0.1) * [[[1]], [[2]]]),
        (
            {"defocus": 0.7, "astigmatism": (0.2, -0.3)},
            np.exp(1j * (PHASE + (0.7 * (Y**2 + X**2) + 0.2 * (Y**2 - X**2) - 0.6 * X * Y) / 49)),
        ),
        ({"mask_shift": (0.3, -1.2)}, ndimage.shift(np.exp(1j * PHASE), (0, 0.3, -1.2), order=1, mode="nearest")),
        (
            {"mask_rotation": 0.1},
            ndimage.rotate(np.exp(1j * PHASE), np.degrees(0.1), (1, 2), False, order=1, mode="nearest"),
        ),
    ],
)
def test_mask_defects(numbers, expected):
    np.testing.assert_allclose(on(pj.Instrument(**numbers)).mask, expected, atol=2e-5)


IDEAL = light(np.exp(1j * PHASE))


@pytest.mark.parametrize(
    ("numbers", "expected", "margin"),
    [
        ({"distance": 1.03, "center": (0.7, -1.3)}, light(np.exp(1j * PHASE), 41.2, (0.7, -1.3)), 0),
        (
            {"blur": 0.45, "blur_shape": 1, "background": 0.2},
            ndimage.gaussian_filter(IDEAL, (0, 0.45, 0.45), mode="wrap") + 0.2,
            0,
        ),
        ({"blur": 0.45}, np.fft.ifft2(ndimage.fourier_gaussian(np.fft.fft2(IDEAL), (0, 0.45, 0.45))).real, 0),
        ({"detector_rotation": 0.02}, light(np.exp(1j * PHASE), turn=0.02), 5),
    ],
)
def test_geometry_and_detector_defects(numbers, expected, margin):
    predicted = np.fft.fftshift(pj.predict_intensities(on(pj.Instrument(**numbers)), OBJECT), (1, 2))
    inner = (slice(None), *[slice(margin, 40 - margin)] * 2)
    assert np.linalg.norm((predicted - expected)[inner]) < (0.01 if margin else 1e-4) * np.linalg.norm(expected[inner])


def test_a_near_field_moves_with_the_beam_and_the_distance():
    mask, lengths = np.exp(1j * PHASE[0]), (633e-9, 1e-3, 8e-6, 8e-6)
    instrument = pj.Instrument(distance=1.1, center=(2, 0))
    options = {"origin": "center", "constraint": pj.NonNegative(), "optics": pj.NearField(*lengths)}
    problem = pj.Problem.from_intensities(np.ones((30, 30)), mask, instrument=instrument, **options)
    expected = bench.near_field(mask * OBJECT, 633e-9, 1.1e-3, 8e-6, 8e-6, (34, 30), fine=1)[:30]
    predicted = np.fft.fftshift(pj.predict_intensities(problem, OBJECT)[0])
    assert np.linalg.norm(predicted - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.slow
def test_the_simulator_makes_imperfect_data_that_the_same_instrument_solves():
    instrument = pj.Instrument(background=0.02, blur=0.3, distance=0.99, center=(0.4, 0), phase_depth=0.8)
    problem, truth = scene(instrument=instrument)
    unaware, aware = pj.solve(problem, max_steps=300), pj.solve(rebuilt(problem, instrument=instrument))
    assert error(unaware, truth) > 0.2 and "try calibrate" in unaware.summary() and error(aware, truth) < 1e-3
    assert pj.mask_error(aware.mask, truth.mask, truth.object > 0.2) < 0.01


def test_results_keep_the_instrument(tmp_path):
    own = {"tilt": pj.Defect(lambda value, light: light, np.float32(0.5))}
    instrument = pj.Instrument(blur=np.float32(0.4), center=np.float32([1, 2]), defects=own)
    found = {
        "uncertainty": jax.tree.map(lambda x: x / 100, instrument),
        "residual_before": 0.3,
        "held_fixed": ("defocus",),
    }
    result = dataclasses.replace(pj.solve(scene()[0]), instrument=instrument, **found)
    assert (
        "center: 1.000 ± 0.010, 2.000 ± 0.020 pixels" in result.summary() and "absorb them: defocus" in result.summary()
    )
    for name in ("a.npz", "a.cxi"):
        pj.io.save_result(tmp_path / name, result)
        loaded = pj.io.load_result(tmp_path / name)
        np.testing.assert_equal(loaded.instrument.numbers, instrument.numbers)
        assert loaded.summary() == result.summary()
    with pytest.raises(ValueError, match="function no file can hold"):
        pj.predict_intensities(on(loaded.instrument), OBJECT)


@pytest.mark.parametrize(
    ("instrument", "message"),
    [
        (pj.Instrument(blur=-1), "blur holds -1"),
        (pj.Instrument(distance=0.2), "distance holds 0.2"),
        (pj.Instrument(center=1.0), r"center has shape.*\(2,\)"),
        (pj.Instrument(exposure=[1, 2]), "exposure has shape"),
        (pj.Instrument(defects={"blur": pj.Defect(min, 0)}), "Rename it"),
        ({"blur": 1}, "Pass an instance"),
    ],
)
def test_bad_instruments(instrument, message):
    with pytest.raises(ValueError, match=message):
        pj.Problem.from_magnitudes(
            np.ones(PATTERN), bench.phases(RNG, SHAPE), origin="corner", constraint=pj.Real(), instrument=instrument
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit": ["haze"]}, "'haze'.*'background'"),
        ({"fit": []}, "fit is empty"),
        ({"fit": ["center"]}, "object would absorb center"),
        ({"rounds": 0}, "rounds is 0"),
    ],
)
def test_bad_calibrations(options, message):
    with pytest.raises(ValueError, match=message):
        pj.calibrate(scene("unconstrained")[0], **options)


def test_a_binary_mask_of_plus_and_minus_i_counts_as_a_mask():
    def chosen(mask):
        return choose(pj.Problem.from_magnitudes(np.ones(PATTERN), mask, origin="corner", constraint=pj.Real()), None)

    signs = np.random.default_rng(0).choice([-1, 1], SHAPE)
    assert chosen(1j * signs) == chosen(signs + 0j) and "distance" in chosen(1j * signs)[0]
