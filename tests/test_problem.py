"""Building problems, simulating them, and measuring fits."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import PATTERN, SHAPE, magnitudes, normal, phases, scene

import pumjax as pj

RNG = np.random.default_rng(0)
Y, MASK = RNG.random((9, 10)), phases(RNG, 4, 5)
KEY = jax.random.key(0)


def build(y=Y, mask=MASK, **options):
    return pj.Problem.from_magnitudes(y, mask, **{"origin": "corner", "constraint": pj.NonNegative()} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.stack([Y, Y])}, "mask has shape.*one mask for each"),
        ({"y": Y[:3]}, "smaller than the object"),
        ({"y": Y + 0j}, "y .* is complex"),
        ({"y": 0 * Y}, "y .* is all zero"),
        ({"y": np.where(Y > 0.9, np.nan, Y)}, "NaN.*valid="),
        ({"y": Y - 0.1}, "negative.*from_intensities"),
        ({"y": Y[0]}, "ndim"),
        ({"y": Y * 1e60}, "range of float32"),
        ({"y": np.ma.masked_greater(Y, 0.5)}, "masked array"),
        ({"delta": 1.2}, "delta holds 1.2"),
        ({"delta": np.nan}, "delta holds nan"),
        ({"delta": [0.1, 0.2]}, "delta has shape"),
        ({"support": np.zeros((4, 5), bool)}, "support is empty"),
        ({"support": np.ones((5, 4), bool)}, "support has shape"),
        ({"valid": Y}, "valid holds values other than"),
        ({"mask": np.angle(MASK)}, r"mask is real-valued.*exp\(1j"),
        ({"mask": 0 * MASK}, "no light"),
        ({"origin": "middle"}, "origin.*'corner', 'center'"),
        ({"constraint": pj.Real}, "constraint.*instance"),
    ],
)
def test_bad_input_names_cause_and_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)


@pytest.mark.parametrize(
    "options",
    [
        {"constraint": pj.Unconstrained(), "delta": 0.3},
        {"constraint": pj.Unconstrained()},
        {"constraint": pj.Real(), "delta": 0.5},
        {"mask": np.ones((4, 5), complex)},
        {"y": Y[:5, :6], "delta": 0.1},
    ],
)
def test_ambiguous_problems_warn(options):
    with pytest.warns(pj.UniquenessWarning, match="no unique answer"):
        build(**options)


def test_centred_intensities_with_negative_background():
    valid = Y < 0.95
    options = {"origin": "center", "constraint": pj.NonNegative(), "valid": np.fft.fftshift(valid)}
    problem = pj.Problem.from_intensities(np.fft.fftshift(Y - 0.2), MASK, **options)
    np.testing.assert_allclose(problem.magnitudes[0], np.sqrt(np.maximum(Y - 0.2, 0)) * valid, atol=1e-6)
    np.testing.assert_array_equal(problem.valid[0], valid)


def test_shapes_are_checked_under_jit():
    with pytest.raises(ValueError, match="smaller than the object"):
        jax.jit(build)(Y[:3], MASK)


def test_simulated_data_follow_the_model():
    problem, truth = scene("sector")
    np.testing.assert_allclose(
        problem.magnitudes, magnitudes(np.asarray(truth.mask) * np.asarray(truth.object), PATTERN), atol=1e-5
    )
    np.testing.assert_allclose(abs(truth.object), pj.simulate.image("camera", SHAPE), atol=1e-6)
    angles = np.angle(truth.object)[abs(truth.object) > 0]
    assert 0 <= angles.min() < 0.05 and np.pi / 2 - 0.05 < angles.max() <= np.pi / 2 + 1e-6
    np.testing.assert_array_equal(problem.mask[1], 1)


@pytest.mark.parametrize(("kind", "low", "high"), [("high", -0.05, 0.05), ("low", 0.6, 1)])
def test_masks_have_their_range_error_and_grain(kind, low, high):
    draw = jax.jit(lambda gamma: pj.simulate.draw_mask(KEY, (96, 96), kind, delta=0.2, gamma=gamma))
    estimate, truth = map(np.asarray, draw(0.5))
    assert abs(np.angle(truth)).max() / np.pi == pytest.approx(0.5, abs=0.01)
    assert abs(np.angle(truth / estimate)).max() / np.pi == pytest.approx(0.2, abs=0.01)
    full = np.asarray(draw(1.0)[0])
    assert low < np.mean(full[1:] * full[:-1].conj()).real < high


@pytest.mark.slow
def test_noise_has_its_stated_size():
    y = 3 + np.random.default_rng(1).random((128, 128), np.float32)
    noisy = jax.jit(pj.simulate.add_noise, static_argnums=2)
    size = {kind: np.linalg.norm(noisy(KEY, y, kind, 0.1) - y) / np.linalg.norm(y) for kind in ("gaussian", "poisson")}
    assert size == pytest.approx({"gaussian": 0.1 / np.sqrt(2), "poisson": 0.1}, rel=0.03)  # Half is in the phase.
    counts = np.asarray(noisy(KEY, y, "photons", 1e5)) ** 2 * 1e5 / (y**2).sum()
    np.testing.assert_allclose(counts, counts.round(), atol=1e-3)
    assert counts.sum() == pytest.approx(1e5, rel=0.02)
    np.testing.assert_array_equal(noisy(KEY, y, "photons", 0.0), y)


@pytest.mark.parametrize(
    ("name", "side", "box"), [("camera", 282, (256, 256)), ("phantom", 200, (184, 138)), ("astronaut", 512, (512, 512))]
)
def test_images_have_the_papers_sizes(name, side, box):
    picture = pj.simulate.image(name)
    assert picture.shape == (side, side)
    assert (picture.any(axis=1).sum(), picture.any(axis=0).sum()) == box


def test_errors_ignore_a_global_phase_and_dark_pixels():
    rng = np.random.default_rng(2)
    f, g = normal(rng, 2, 4, 5)
    searched = min(np.linalg.norm(f - np.exp(1j * a) * g) for a in np.linspace(0, 2 * np.pi, 2000)) / np.linalg.norm(f)
    assert pj.relative_error(1e-20 * g, 1e-20 * f) == pytest.approx(searched, rel=1e-4)
    support = rng.random((4, 5)) < 0.5
    assert pj.mask_error(np.where(support, 1j * f, g), f, support) < 1e-6
    assert pj.mask_error(1.1 * f, f, support) == pytest.approx(0.1, rel=1e-4)


def test_uniqueness_bounds():
    assert pj.theory.uncertainty_ratio(0.3, 0.6) == 0.5
    assert pj.theory.uniqueness_probability(pj.Real(), 25, 21, 0.2) == pytest.approx(1 - 25 * 0.4**10)
    assert pj.theory.uniqueness_probability(pj.Unconstrained(), 25, 21, 0.2, 0.5, 2) == pytest.approx(1 - 25 * 0.4**10)
    assert pj.theory.uniqueness_probability(pj.Unconstrained(), 25, 21, 0.2) == 0
    assert pj.theory.uniqueness_probability(pj.NonNegative(), 10**6, 10**6, 0.5, 0.4) == 0
    expected = np.log(1e8) + 5e7 * np.log(0.3)
    assert pj.theory.log_failure_bound(pj.NonNegative(), 10**8, 10**8, 0.3) == pytest.approx(expected)


def test_imports_are_light_and_change_no_setting():
    script = """
import sys, pumjax.cli
assert not {"jax", "numpy"} & set(sys.modules)
import jax, pumjax as pj
before = dict(jax.config.values)
pj.solve, pj.Problem, pj.simulate.measure, pj.theory
assert not {"matplotlib", "tifffile", "h5py", "pandas", "skimage"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True)
