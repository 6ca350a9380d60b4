"""Benches on which the default settings must give the right image, or must not call it good. Frames are NumPy's."""

import jax
import numpy as np
import pytest
import scan_bench
import series_bench
import tifffile
import verdict_bench
from light_bench import scan_error
from test_large_scans import call_small_scans_large, problem_of

import pumjax as pj

pytestmark = pytest.mark.slow


def far_fields(rng, waves):
    light = abs(np.fft.fft2(waves, 2 * np.array(waves.shape[-2:]), norm="ortho")) ** 2
    return rng.poisson(1e4 * np.fft.fftshift(light, (-2, -1))).astype(np.uint32)


def test_a_fit_that_ran_out_of_steps_is_not_good():
    problem, truth = pj.simulate.measure(jax.random.key(0), pj.simulate.image("camera", 24), delta=0.1, noise=0.01)
    short, whole = pj.solve(problem, max_steps=40), pj.solve(problem)
    assert short.status == pj.Status.OUT_OF_STEPS and pj.relative_error(short.object, truth.object) < 0.1
    assert (short.verdict, short.cause, whole.verdict) == (pj.Verdict.DOUBTFUL, pj.Cause.STEPS, pj.Verdict.GOOD)


def test_the_data_choose_flat_pixels():
    problem, truth, *_ = verdict_bench.FAMILIES["Flat pixels, untold"][0](np.random.default_rng(0))
    result = pj.solve(problem)
    assert problem.optics.pixelated is None and result.optics.pixelated and "flat" in result.summary().lower()
    assert verdict_bench.true_error(result, truth) < 0.06


def test_a_dim_object_of_a_series_is_marked():
    rng = np.random.default_rng(0)
    objects = np.stack([0.2 + series_bench.picture(rng, 16) for _ in range(8)])
    objects[5] *= 0.02
    mask = np.exp(2j * np.pi * rng.random((16, 16)))
    options = {"origin": "center", "series": True, "empty": far_fields(rng, mask), "constraint": pj.NonNegative()}
    result = pj.solve(pj.Problem.from_intensities(far_fields(rng, mask * objects), pj.UnknownMask((16, 16)), **options))
    assert np.flatnonzero(result.bad_frames).tolist() == [5] and result.verdict != pj.Verdict.GOOD
    assert result.frame_errors[5] > 0.1 > 0.03 > np.delete(result.frame_errors, 5).max()


def test_a_bump_is_shown_as_a_bump_and_a_flag_turns_it(cli):
    bump = np.exp(-np.sum((np.indices((24, 24)) - 11.5) ** 2, axis=0) / 32)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        mask = np.exp(2j * np.pi * rng.random((24, 24)))
        np.save("y.npy", far_fields(rng, mask * np.exp(1.8j * bump)))
        np.save("e.npy", far_fields(rng, mask))
        status, out, _ = cli(
            *[
                "reconstruct",
                "y.npy",
                "--empty",
                "e.npy",
                "--object-size",
                "24",
                "-o",
                "a.tif",
                "--overwrite",
                "--no-picture",
            ]
        )
        assert status == 0 and "convention" in out
        assert tifffile.imread("a.tif")[1, 11:13, 11:13].mean() == pytest.approx(1.75, abs=0.2)
    assert cli("images", "a.npz", "--half-turn", "-o", "b.tif")[0] == 0
    assert tifffile.imread("b.tif")[1, 11:13, 11:13].mean() == pytest.approx(-1.75, abs=0.2)


@pytest.mark.parametrize("in_tiles", [False, True])
def test_the_slow_phase_of_a_wide_scan_is_found(in_tiles, monkeypatch):
    if in_tiles:
        call_small_scans_large(monkeypatch)
    scan = scan_bench.long_scan(np.random.default_rng(0))
    result = pj.solve(problem_of(scan))
    assert result.verdict == pj.Verdict.GOOD and scan_error(result.object, scan) < min(0.06, 2 * result.error_estimate)


@pytest.mark.thorough
def test_the_slow_phase_is_found_under_jit_and_with_modes_and_fitted_positions():
    scan = scan_bench.long_scan(np.random.default_rng(1), rows=20)
    traced = jax.jit(lambda problem: pj.solve(problem, judge=False))(problem_of(scan))
    calibrated = pj.calibrate(problem_of(scan, modes=2), fit=["positions"], judge=False)
    assert scan_error(traced.object, scan) < 0.06 and scan_error(calibrated.object, scan) < 0.08


def test_a_smooth_beam_on_a_periodic_object_is_right_or_not_good():
    draw = next(draw for name, (draw, _) in verdict_bench.FAMILIES.items() if "periodic" in name.lower())
    for seed in range(2):
        problem, truth, *_ = draw(np.random.default_rng(seed))
        result = pj.solve(problem)
        assert (result.verdict == pj.Verdict.GOOD) == (verdict_bench.true_error(result, truth) < 0.1)
