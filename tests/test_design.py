"""The error bound against a dense Fisher matrix, the error map against repeated noise, and what is built on them."""

import dataclasses
import json

import jax
import numpy as np
import numpy_bench as bench
import pytest
from helpers import PATTERN, SHAPE, magnitudes, phases, rebuilt, scene

import pumjax as pj

RNG = np.random.default_rng(0)
SMALL, MASKS = bench.smooth_object(RNG, 8), phases(RNG, 3, 8, 8)


def dense_bound(f, masks, photons, valid=True):
    """A literal reading: F = 4·JᵀJ for counts, whose pseudo-inverse leaves out the common phase."""
    shape = tuple(2 * n for n in f.shape)
    field = np.fft.fft2(masks * f, shape, norm="ortho")
    units = np.eye(f.size).reshape(-1, 1, *f.shape)
    changes = np.fft.fft2(masks * np.concatenate([units, 1j * units]), shape, norm="ortho")
    rows = (valid * (changes * field.conj()).real / abs(field)).reshape(len(changes), -1)
    fisher = 4 * photons * f.size * len(masks) / np.sum(abs(field) ** 2) * rows @ rows.T
    return np.sqrt(np.sum(1 / np.linalg.eigvalsh(fisher)[1:])) / np.linalg.norm(f)


@pytest.mark.parametrize("kept", [1, 0.7])
@pytest.mark.slow
def test_the_bound_is_that_of_the_dense_fisher_matrix(kept):
    valid = np.random.default_rng(1).random((16, 16)) < kept
    for photons in (1e3, 1e5):
        bound = pj.error_bound(SMALL, MASKS, photons=photons, valid=valid, probes=64)
        assert bound == pytest.approx(dense_bound(SMALL, MASKS, photons, valid), rel=0.04)


@pytest.mark.slow
def test_the_bound_has_the_gradient_of_its_differences(x64):
    turn = np.random.default_rng(2).normal(size=MASKS.shape)

    @jax.jit
    @jax.value_and_grad
    def bound(x):
        optics = pj.NearField(633e-9, 1e-3 * (1 + x[0]), 8e-6)
        return pj.error_bound(
            SMALL, MASKS * jax.numpy.exp(1j * x[1] * turn), photons=1e4, optics=optics, pattern_shape=(16, 16), probes=2
        )

    differences = [(bound(step)[0] - bound(-step)[0]) / 2e-3 for step in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(bound(np.zeros(2))[1], differences, rtol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": "auto"}, "size of the masks' errors"),
        ({"photons": 0}, "photons holds 0"),
        ({"optic": None}, "'optic', which is unknown"),
        ({"masks": MASKS[:, :6]}, r"needs \(8, 8\)"),
    ],
)
def test_a_bad_bench_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pj.error_bound(**{"f": SMALL, "masks": MASKS, "photons": 1e4} | options)


@pytest.mark.slow
def test_a_designed_mask_has_its_levels_and_superpixels_and_a_lower_bound():
    rng, valid = np.random.default_rng(3), np.fft.ifftshift(np.pad(np.ones((14, 14), bool), 9))
    objects, start = np.array([bench.smooth_object(rng, 16) for _ in range(5)]), bench.finer(phases(rng, 4, 8, 8), 2)
    made = np.asarray(pj.design_mask(objects[1:], start, valid=valid, levels=4, superpixel=2, steps=60))
    np.testing.assert_allclose(made**4, 1, atol=1e-4)
    np.testing.assert_allclose(made, bench.finer(bench.binned(made, 2), 2), atol=1e-6)
    before, after = (pj.error_bound(objects[0], masks, photons=1e4, valid=valid) for masks in (start, made))
    assert after < 0.9 * before


@pytest.mark.slow
def test_the_map_follows_the_scatter_over_repeated_noise_and_marks_unlit_pixels(tmp_path):
    rng, problem = np.random.default_rng(4), scene()[0]
    f, light = 0.5 + rng.random(SHAPE), np.where(np.arange(SHAPE[1]) < 16, 1, 0.4) * (rng.random(SHAPE) > 0.1)
    mask = light * phases(rng, *SHAPE)
    exact = magnitudes(mask * f, PATTERN) ** 2
    problems = [rebuilt(problem, np.sqrt(rng.poisson(1e4 * exact) / 1e4), mask, delta=0.0) for _ in range(40)]
    results = jax.device_get([pj.solve(one) for one in problems])
    errors, scatter = np.asarray(pj.error_map(problems[0], results[0])), np.std([one.object for one in results], 0)
    assert np.array_equal(results[0].lit, light > 0) and np.array_equal(np.isinf(errors), light == 0)
    for level in (1, 0.4):
        assert np.mean(errors[light == level]) == pytest.approx(np.mean(scatter[light == level]), rel=0.2)
    pj.io.save_result(tmp_path / "a.cxi", dataclasses.replace(results[0], error_map=errors))
    np.testing.assert_array_equal(pj.io.load_result(tmp_path / "a.cxi").error_map, errors)


@pytest.mark.slow
def test_the_map_of_a_fit_with_held_masks_is_that_of_known_masks():
    loose = scene(noise=0.02, delta=0.01)[0]
    known, result = rebuilt(loose, delta=0.0), pj.solve(loose, update_mask=False)
    np.testing.assert_allclose(*(pj.error_map(one, result, draws=2) for one in (loose, known)), rtol=0.01)


def test_frames_of_your_own_bench_are_those_of_numpy():
    exact = magnitudes(MASKS * SMALL, (16, 16)) ** 2
    np.testing.assert_allclose(pj.simulate.frames(SMALL, MASKS, origin="corner"), exact, atol=1e-5)
    counted = np.fft.ifftshift(pj.simulate.frames(SMALL, MASKS, origin="center", photons=100), (1, 2))
    gain = 100 * SMALL.size / exact[0].sum()
    assert np.sum((counted - exact) ** 2) * gain / exact.sum() == pytest.approx(1, rel=0.25)


def test_the_simulator_takes_your_own_masks_and_a_uniform_one_has_no_errors():
    masks, options = np.stack([0.5 * MASKS[0], 1 + 0 * MASKS[0]]), {"delta": 0.2, "constraint": pj.Unconstrained()}
    problem, truth = pj.simulate.measure(jax.random.key(0), SMALL, mask=lambda key, shape: masks, **options)
    np.testing.assert_allclose(problem.mask, masks, atol=1e-6)
    np.testing.assert_allclose(problem.magnitudes, magnitudes(truth.mask * SMALL[None], (16, 16)), atol=1e-5)
    np.testing.assert_allclose(abs(np.angle(truth.mask / masks)).max((1, 2)) / np.pi, problem.delta.ravel(), atol=0.02)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_sweep_varies_own_masks_lengths_and_defects(tmp_path):
    masks, picture = phases(np.random.default_rng(5), 2, 12, 12), pj.simulate.image("camera", 12)
    grid = {
        "mask": {"a": masks[0], "b": masks[1]},
        "optics": {z: pj.NearField(633e-9, z, 8e-6) for z in (1e-3, 2e-3)},
        "instrument": {level: pj.Instrument(background=level) for level in (0.0, 0.05)},
    }
    options = {"draws": 1, "file": tmp_path / "sweep.npz", "progress": False, "chunk": 1, "max_steps": 200}
    errors = pj.sweep(picture, grid, **options).error
    assert (
        errors.nunique() == 8
        and errors.xs(0.0, level="instrument").max() < 0.01 < errors.xs(0.05, level="instrument").min()
    )
    with pytest.raises(ValueError, match="own_masks"):
        pj.sweep(picture, grid | {"mask": {"a": masks[1], "b": masks[0]}}, **options)


@pytest.mark.parametrize(("name", "levels"), [("a.png", 256), ("a.bmp", 200), ("a.tif", 1024)])
def test_a_saved_mask_reads_back(tmp_path, name, levels):
    masks = MASKS if name == "a.tif" else MASKS[0]
    pj.io.save_mask(tmp_path / name, masks, grey_levels=levels, pixel_size=2)
    grey = pj.io.read_array(tmp_path / name)
    assert abs(np.exp(2j * np.pi / levels * grey) - bench.finer(masks, 2)).max() <= np.pi / levels


@pytest.mark.slow
def test_a_plan_gives_the_photons_and_blames_poor_sampling(cli):
    np.save("masks.npy", MASKS)
    np.save("object.npy", SMALL)
    flags = ["plan", "--mask", "masks.npy", "--object", "object.npy"]
    plan = json.loads(cli(*flags, "--error", "2%", "--json")[1])
    assert dense_bound(SMALL, MASKS, plan["photons_needed"]) == pytest.approx(0.02, rel=0.1)
    assert "Light sets" in cli(*flags)[1]
    np.save("good.npy", np.pad(np.ones((8, 8)), 4))
    assert "Sampling, not light" in cli(*flags, "--good-pixels", "good.npy")[1]
