"""The verdict, its cause and the error estimate, against a truth that they never see."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import PATTERN, SHAPE, error, magnitudes, phases, rebuilt, scene, slow

import pumjax as pj
from pumjax.evidence.uniqueness import rivals_of
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.task import task_of


@pytest.mark.slow
@pytest.mark.thorough
def test_mixed_draws():
    rng, rows = np.random.default_rng(11), []
    for seed in range(40):
        options = {"delta": rng.uniform(0.1, 0.95), "gamma": rng.choice([1, 0.3]), "noise": rng.choice([0, 0.03, 0.2])}
        problem, truth = scene(rng.choice(["nonnegative", "unconstrained"]), seed, **options)
        result = pj.solve(problem)
        rows.append((error(result, truth), result.verdict == pj.Verdict.GOOD))
        assert result.verdict == pj.Verdict.GOOD or "Next: " in result.summary()
    errors, good = np.array(rows).T
    assert (errors > 0.3).sum() >= 5 and not good[errors > 0.3].any()
    assert (errors < 0.1).sum() >= 10 and good[errors < 0.1].mean() >= 0.8


@pytest.mark.parametrize("kind", ["nonnegative", slow("unconstrained")])
def test_the_error_estimate_follows_the_noise(kind):
    for seed, noise in enumerate((0.005, 0.02, 0.08)):
        problem, truth = scene(kind, seed, noise=noise)
        result = pj.solve(problem)
        assert 0.5 < result.error_estimate / error(result, truth) < 2
        assert result.cause == pj.Cause.NONE and "Estimated error" in result.summary()


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_fit_that_is_found_twice_is_good_under_a_loose_bound(seed):
    problem, truth = scene(seed=seed, delta=0.3, noise=0.07)
    result = pj.solve(rebuilt(problem, delta=0.72))
    assert result.verdict == pj.Verdict.GOOD and error(result, truth) < 0.14


def test_wide_errors_found_without_a_bound_make_it_loose():
    problem = rebuilt(scene()[0], delta="auto")
    rivals = jax.jit(lambda spread: rivals_of(task_of(problem), Estimate(smeared, problem.mask), spread, 0.0))
    smeared = 1.0 * (np.arange(np.prod(SHAPE)).reshape(SHAPE) < 80)  # What a wrong fit makes of a few bright pixels.
    narrow, wide = rivals(0.2), rivals(0.45)
    assert narrow.residual == rivals(0.0).residual > 1.5 * wide.residual
    assert wide.loose and wide.sparse and not narrow.loose and not narrow.sparse


def test_rounded_counts_end_soon():
    problem, truth = scene()
    unit = np.max(problem.magnitudes**2) / 4095
    result = pj.solve(rebuilt(problem, np.sqrt(np.round(np.asarray(problem.magnitudes[0]) ** 2 / unit) * unit)))
    assert result.status == pj.Status.CONVERGED and result.iterations < 1500 and error(result, truth) < 0.01


def test_too_small_a_delta_presses_the_mask_against_its_bound():
    problem, _ = scene()
    tight = pj.solve(rebuilt(problem, delta=0.15))
    assert pj.solve(problem).pressed < 0.02 and tight.pressed > 0.15
    assert tight.verdict != pj.Verdict.GOOD and "delta is too small" in tight.summary() and "auto" in tight.summary()


def test_noise_and_stray_light_are_told_apart():
    assert pj.solve(scene(noise=0.3)[0]).cause == pj.Cause.NOISE
    problem, _ = scene(delta=0.0)
    y = np.asarray(problem.magnitudes[0])
    haze = np.mean(y**2) * np.exp(-np.add.outer(*(np.fft.fftfreq(n) ** 2 for n in PATTERN)) / 0.01)
    assert pj.solve(rebuilt(problem, np.sqrt(y**2 + haze))).cause == pj.Cause.STRAY_LIGHT


def test_a_few_bright_pixels_are_never_called_good():
    problem, _ = scene(delta=0.6)
    for seed in range(5):
        rng, truth = np.random.default_rng(seed), np.zeros(SHAPE)
        truth.flat[rng.choice(truth.size, 6, False)] = 1
        y = magnitudes(np.asarray(problem.mask[0]) * phases(rng, *SHAPE, spread=0.6) * truth, PATTERN)
        result = pj.solve(rebuilt(problem, y.astype(np.float32)))
        assert result.verdict != pj.Verdict.GOOD and result.cause == pj.Cause.SPARSITY


def test_a_mask_of_delta_one_leaves_a_complex_object_ambiguous():
    with pytest.warns(pj.UniquenessWarning, match="with delta 1"):
        problem = rebuilt(scene("unconstrained")[0], delta=[1, 0])
    assert pj.solve(problem).cause == pj.Cause.AMBIGUITY


def test_a_result_without_the_estimate_still_has_a_summary():
    result = jax.device_get(pj.solve(scene()[0]))
    assert dataclasses.replace(result, error_estimate=None, cause=None).summary().endswith("looks like noise.")


@pytest.mark.slow
@pytest.mark.parametrize(("delta", "noise"), [(0.475, 0.0), (0.455, 0.015)])
def test_the_twin_of_a_signed_object_is_not_good(delta, noise):
    picture = pj.simulate.image("phantom", 64)
    for key in jax.random.split(jax.random.key(0), 4):
        problem, truth = pj.simulate.measure(key, picture, constraint=pj.Real(), delta=delta, noise=noise)
        twin = pj.project_exit_waves(problem, np.flip(truth.mask * truth.object).conj())
        result = pj.solve(problem, pj.Joint(schedule=[pj.Stage(100, 0.9), pj.Stage(100, 0.5)]), start=twin)
        assert error(result, truth) > 0.3 and result.verdict != pj.Verdict.GOOD
    problem, _ = pj.simulate.measure(key, picture, constraint=pj.Real(), delta=0.1, noise=noise)
    assert pj.solve(problem).verdict == pj.Verdict.GOOD


def test_repeated_masks_count_once_and_an_amplitude_mask_is_random():
    problem, _ = scene("unconstrained")
    with pytest.warns(pj.UniquenessWarning, match="however often"):
        rebuilt(problem, mask=np.stack([problem.mask[0], 2j * problem.mask[0]]), delta=0.0)
    rebuilt(scene()[0], mask=(np.random.default_rng(0).random(SHAPE) < 0.5) + 0j, delta=0.0)


def test_a_colour_mosaic_is_named():
    problem, _ = scene(delta=0.0, noise=0.01)
    gains = np.tile([[1, 0.7], [0.7, 0.5]], (28, 32))[: PATTERN[0]]
    result = pj.solve(rebuilt(problem, np.asarray(problem.magnitudes[0]) * np.fft.ifftshift(gains)))
    assert result.cause == pj.Cause.MOSAIC and result.verdict != pj.Verdict.GOOD and "Bayer" in result.summary()


def test_advice_that_was_followed_is_not_given():
    result = jax.device_get(pj.solve(scene(noise=0.3)[0]))
    assert (
        "Smooth()" in result.summary() and "Smooth()" not in dataclasses.replace(result, followed=("prior",)).summary()
    )


def test_judging_changes_no_image_and_can_be_left_out(tmp_path):
    problem, _ = scene(noise=0.02)
    judged, plain = pj.solve(problem), pj.solve(problem, judge=False)
    np.testing.assert_array_equal(judged.object, plain.object)
    pj.io.save_result(tmp_path / "plain.npz", plain)
    assert "not judged" in pj.io.load_result(tmp_path / "plain.npz").summary() and plain.error_estimate is None


@pytest.mark.slow
def test_a_blank_frame_is_named_and_the_offered_flag_leaves_it_out(cli):
    rng = np.random.default_rng(0)
    masks, f = phases(rng, 6, 12, 12), 1 + rng.random((12, 12)) + 1j * rng.random((12, 12))
    counts = rng.poisson(1e3 * magnitudes(masks * f, (24, 24)) ** 2)
    counts[4] = rng.poisson(0.1, (24, 24))
    np.save("masks.npy", masks)
    np.save("frames.npy", np.fft.fftshift(counts, (1, 2)))
    flags = "reconstruct", "frames.npy", "--mask", "masks.npy", "--overwrite"
    assert "add: --frames 0:4,5:6" in cli(*flags, "--no-picture")[1]
    assert "not judged" in cli(*flags, "--no-picture", "--frames", "0:4", "--fit", "background", "--no-verdict")[1]
    assert "Verdict: good" in cli(*flags, "--frames", "0:4,5:6", "--error-map", "-o", "result.tif")[1]
    assert pj.io.read_array("result.tif")[-1] == pytest.approx(pj.io.load_result("result.npz").error_map)


@pytest.mark.parametrize("delta", [0.1, 0.3, 0.6])
def test_a_close_fit_behind_a_narrow_mask_is_good_only_if_it_is_right(delta):
    for seed in range(3):
        problem, truth = scene(seed=seed, delta=delta, gamma=0.1)
        result = pj.solve(problem, "drer")
        assert result.residual < 0.1 and (result.verdict == pj.Verdict.GOOD) <= (error(result, truth) < 0.3)
