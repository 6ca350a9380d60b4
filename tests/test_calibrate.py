"""Calibration on small benches that are made in NumPy."""

import dataclasses
import itertools
import json
import signal

import benches
import defects
import jax
import numpy as np
import numpy_bench as bench
import pytest
from helpers import error, some_thorough
from scipy import ndimage

import pumjax as pj
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.imprint import imprinted_share
from pumjax.problem.task import prepare
from pumjax.solvers.calibration import procedure
from pumjax.solvers.calibration.candidates import Calibration
from pumjax.solvers.calibration.choice import choose
from pumjax.solvers.calibration.inference import _square_signal

pytestmark = pytest.mark.slow
SIDE = 32


def test_unnamed_defects_are_found_and_a_sound_bench_loses_nothing():
    planted = {"background": 0.1, "distance": 1.015, "center": (0.6, -0.4)}
    problem, truth, planted = defects.plate(np.random.default_rng(0), planted, SIDE)
    result = pj.calibrate(problem)
    assert error(result, truth) < 0.03 and result.verdict == pj.Verdict.GOOD
    assert result.residual < 0.2 * result.residual_before and set(result.instrument.numbers) == set(planted)
    for name, value in planted.items():
        assert (abs(result.instrument.numbers[name] - np.array(value)) < 4 * result.uncertainty.numbers[name]).all()

    problem, truth, _ = defects.plate(np.random.default_rng(1), {}, SIDE)
    result = pj.calibrate(problem)
    assert not result.instrument.numbers and "No number moved" in result.summary()
    assert error(result, truth) < 1.15 * error(pj.solve(problem), truth)


def test_stopping_the_last_fit_keeps_the_finished_one(monkeypatch):
    problem, truth, _ = defects.plate(np.random.default_rng(1), {}, SIDE)
    last_fit, began = procedure._last_fit, []
    monkeypatch.setattr(procedure, "_last_fit", lambda *args: began.append(1) or last_fit(*args))
    result = pj.calibrate(problem, callback=lambda *_: bool(began))
    assert result.status == pj.Status.UNFINISHED and error(result, truth) < 1.15 * error(pj.solve(problem), truth)


@pytest.mark.parametrize("background", [3.0, 5.0])
@pytest.mark.parametrize("seed", some_thorough(range(3), 1))
def test_a_strong_background_leaves_the_numbers_of_the_mask_alone(seed, background):
    side = 2 * SIDE  # On a smaller bench they do not drift.
    problem, truth, _ = defects.plate(np.random.default_rng(seed), {"background": background}, side)
    result = pj.calibrate(problem)
    assert set(result.instrument.numbers) == {"background"} and error(result, truth) < 0.02 * background


@pytest.mark.parametrize("background", [-0.5, 0.0, 0.5])
def test_a_background_never_adds_to_the_signal(background):
    problem, truth = pj.simulate.measure(jax.random.key(0), pj.simulate.image("camera", SIDE))
    light = np.asarray(problem.magnitudes) ** 2
    own = {"same": pj.Defect(lambda value, intensities: value * intensities, 1.0)}
    task = prepare(problem.with_instrument(pj.Instrument(background=background * light.mean(), defects=own)))
    x = task.from_caller(Estimate(np.asarray(truth.object), np.asarray(problem.mask)))
    dark = max(background, 0) * light.mean()
    expected = np.sum(light**2 / (light + dark)) / np.sum(light + dark)
    assert _square_signal(task, x, task.reading(x)) / task.norm**2 == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("seed", some_thorough(range(3), 1))
@pytest.mark.thorough
def test_strong_crosstalk_is_not_taken_for_a_moved_mask(seed):
    problem, truth, _ = defects.slm(np.random.default_rng(seed), {"crosstalk": 1.0}, SIDE)
    result = pj.calibrate(problem)
    assert (
        not {"mask_shift", "mask_rotation", "mask_magnification"} & set(result.instrument.numbers)
        and error(result, truth) < 0.02
    )


@pytest.mark.parametrize("degrees", [0, 1])  # With no turn, the light cancels fully in some pixels.
@pytest.mark.parametrize("errors", [0.0, 0.1, 0.2])
def test_a_moved_mask_leaves_few_marks_and_the_estimate_includes_them(errors, degrees):
    planted = {"mask_rotation": np.radians(degrees), "mask_shift": (0.5, 0.0)}
    problem, truth, _ = defects.misplaced(np.random.default_rng(0), planted, SIDE, errors)
    result = pj.solve(problem.with_instrument(pj.Instrument(**planted)))
    assert error(result, truth) < 0.03 + errors / 2 and 0.6 < result.error_estimate / error(result, truth) < 1.5


def test_errors_of_the_wavefront_leave_no_marks_and_cost_no_detail():
    rng, truth = np.random.default_rng(0), np.asarray(pj.simulate.image("camera", SIDE))
    design = bench.finer(bench.phases(rng, (SIDE // 2,) * 2), 2)
    made = (0.75 * design + 0.25 * np.vstack([design[:1], design[:-1]])) * bench.phases(rng, design.shape, 0.2)
    options = {"delta": 0.2, "constraint": pj.NonNegative(), "instrument": pj.Instrument(mask_shift=(0.25, 0))}
    y = defects.detected(rng, made[None] * truth, {})[0][0]
    result = pj.solve(pj.Problem.from_intensities(y, design, origin="center", **options))
    assert error(result, truth) < 0.015 and result.error_estimate < 0.02


@pytest.mark.parametrize("in_the_model", [False, True])
@pytest.mark.parametrize("defect", ["none", "turned", "unmodulated"])
def test_the_marks_of_a_wrong_modulus_are_measured(defect, in_the_model):
    truth = np.asarray(pj.simulate.image("camera", 64))
    for seed in range(5):
        design = bench.finer(bench.phases(np.random.default_rng(seed), (32, 32)), 2)
        turned = bench.binned(ndimage.rotate(bench.finer(design, 8), 0.4, reshape=False, order=1, mode="nearest"), 8)
        size = abs({"none": design, "turned": turned, "unmodulated": 0.9 * design + 0.1}[defect])
        f = truth / size if in_the_model else truth * size
        share = np.linalg.norm(f - truth) / np.linalg.norm(truth)
        assert 0.45 * share - 1e-6 <= imprinted_share(design[None], f) <= 1.3 * share


@pytest.mark.parametrize("spread", [0, 1e-6, 1])
def test_a_uniform_or_smooth_mask_leaves_no_marks(spread):
    rng, wave = np.random.default_rng(0), np.cos(np.arange(64) * np.pi / 8)
    design = np.exp(1j * (0.7 + spread * (wave[:, None] + wave))).astype(np.complex64)
    f = (2 + 0.1 * wave[:, None] + 0.01 * rng.normal(size=(64, 64))).astype(np.complex64)  # It has the mask's period.
    assert imprinted_share(design[None], f) < 0.02


def test_errors_that_superpixels_share_are_not_taken_for_a_misplaced_mask():
    truth = np.asarray(pj.simulate.image("camera", 36))
    for seed in range(4):
        rng = np.random.default_rng(seed)
        design = bench.phases(rng, (1, 12, 12))
        made, design = (bench.finer(x[0], 3)[None] for x in (design * bench.phases(rng, design.shape, 0.05), design))
        y = defects.detected(rng, made * truth, {"center": (0.7, -0.35), "blur": 0.2})[0]
        problem = pj.Problem.from_intensities(y, design, origin="center", delta="auto", constraint=pj.NonNegative())
        assert error(pj.calibrate(problem), truth) < 0.03


@pytest.mark.parametrize("shift", [(0.5, 0.0), (0.0, -0.3), (0.0, 0.0)])
def test_a_moved_mask_that_the_model_lacks_is_named(shift):
    planted = {"mask_rotation": 0.0, "mask_shift": shift}
    problem, truth, _ = defects.misplaced(np.random.default_rng(0), planted, SIDE, 0.2)
    result = pj.solve(problem)
    assert 0.5 < result.error_estimate / error(result, truth) < 2
    assert result.cause == (pj.Cause.MISPLACED_MASK if any(shift) else pj.Cause.NONE)
    assert (result.verdict == pj.Verdict.GOOD) == (error(result, truth) < 0.14)


@pytest.mark.thorough
def test_an_slm_with_a_defect_of_ones_own_under_jit_and_vmap():
    slant = np.linspace(-1, 1, 2 * SIDE, dtype=np.float32)[None, None]
    instrument = pj.Instrument(defects={"slant": pj.Defect(lambda value, light: light * (1 + value * slant), 0.0)})
    problem, truth, _ = defects.slm(np.random.default_rng(0), {"phase_depth": 0.8}, SIDE)
    y = np.fft.fftshift(problem.magnitudes**2, (1, 2))

    @jax.jit
    @jax.vmap
    def run(value):
        slanted = pj.Problem.from_intensities(
            y * (1 + value * slant), problem.mask, origin="center", instrument=instrument
        )
        return pj.calibrate(slanted, fit=["phase_depth", "slant", "center"], rounds=2)

    results = run(np.float32([0, 0.3]))
    np.testing.assert_allclose(results.instrument.numbers["slant"], [0, 0.3], atol=0.01)
    np.testing.assert_allclose(results.instrument.phase_depth, 0.8, atol=0.005)
    assert results.held_fixed == ("center",) and max(pj.relative_error(f, truth) for f in results.object) < 0.02


@pytest.mark.thorough
def test_the_near_field_with_auto_and_the_prior():
    optics, instrument = pj.NearField(633e-9, 2e-3, 8e-6, 6e-6), pj.Instrument(distance=1.04)
    options = {"delta": 0.1, "bound": "auto", "prior": pj.Smooth(), "noise": 0.01, "optics": optics}
    problem, truth = pj.simulate.measure(
        jax.random.key(0), pj.simulate.image("astronaut", 20), instrument=instrument, **options
    )
    result = pj.calibrate(problem, fit="distance")
    assert result.instrument.distance == pytest.approx(1.04, abs=0.004) and error(result, truth) < 0.03
    assert "mm, stated as 2" in result.summary()


@pytest.mark.thorough
def test_the_command_line_is_interrupted_resumes_and_calibrates_once(cli, monkeypatch):
    problem, truth, _ = defects.plate(
        np.random.default_rng(0), {"background": 0.1, "distance": 1.015, "center": (0.6, -0.4)}, SIDE
    )
    np.save("y.npy", np.fft.fftshift(problem.magnitudes**2, (1, 2)))
    np.save("mask.npy", problem.mask)
    flags = ["y.npy", "--mask", "mask.npy", "--delta", 0.3, "--constraint", "nonnegative"]
    search, calls = Calibration.searched, itertools.count()

    def interrupted_in_the_second_round(*args):
        if next(calls):
            signal.raise_signal(signal.SIGINT)
        return search(*args)

    with monkeypatch.context() as patch:
        patch.setattr(Calibration, "searched", interrupted_in_the_second_round)
        assert cli("reconstruct", *flags, "--calibrate", "--no-picture")[0] == 130
    assert pj.io.load_result("result.npz").instrument.background > 0
    status, out, _ = cli("reconstruct", *flags, "--calibrate", "--json", "-o", "bench.npz")
    assert status == 0 and json.loads(out)["instrument"]["distance"] == pytest.approx(1.015, abs=1e-3)
    status, out, _ = cli("reconstruct", *flags, "--instrument", "bench.npz", "-o", "again.npz", "--no-picture")
    assert status == 0 and error(pj.io.load_result("again.npz"), truth) < 0.03
    status, out, _ = cli("diagnose", *flags)
    assert status == 0 and "Add this flag: --calibrate" in out


def test_the_residuals_before_and_after_are_alike_under_read_noise():
    y, masks, _ = benches.dim(np.random.default_rng(0), 30, side=16)
    result = pj.calibrate(pj.Problem.from_intensities(y, masks, origin="corner"), fit="exposure", rounds=1)
    assert abs(result.residual_before / result.residual - 1) < 0.05


def hologram():
    optics = pj.NearField(633e-9, [1e-3, 2e-3, 3e-3], 8e-6)
    truth = 1 + 0.2 * bench.smooth_object(np.random.default_rng(0), 16)
    real = pj.Instrument(exposure=np.float32([1, 1.3, 1 / 1.3]))
    options = {"constraint": pj.Unconstrained(), "mask": "uniform", "optics": optics, "noise": 0.01}
    return pj.simulate.measure(jax.random.key(0), truth, instrument=real, **options)[0]


def moved_numbers(result):
    return {
        name: result.instrument.numbers[name] for name, sigma in result.uncertainty.numbers.items() if np.any(sigma)
    }


@pytest.mark.thorough
def test_tracing_changes_no_calibration():
    problem = hologram()
    eager, traced = pj.calibrate(problem), jax.jit(pj.calibrate)(problem)
    assert traced.held_fixed == eager.held_fixed and set(traced.instrument.numbers) == {"distance", "exposure"}
    assert moved_numbers(eager).keys() == moved_numbers(traced).keys() == {"exposure"}
    np.testing.assert_allclose(traced.instrument.exposure, eager.instrument.exposure, rtol=1e-3)
    np.testing.assert_allclose(eager.instrument.exposure, [1, 1.3, 1 / 1.3], rtol=0.01)
    assert traced.verdict == eager.verdict and traced.residual == pytest.approx(float(eager.residual), rel=0.02)


def test_masks_that_are_uniform_only_at_run_time_fit_the_same_numbers():
    problem = dataclasses.replace(hologram(), uniform_masks=False)
    flags = jax.jit(lambda problem: choose(problem, None).fitted)(problem)
    assert {name for name, flag in flags.items() if flag} == set(choose(problem, None).fitted) < set(flags)
