"""One mask at several positions."""

import functools
import subprocess
import sys
from pathlib import Path

import benches
import jax
import numpy as np
import numpy_bench as bench
import pytest
import scan_bench
from helpers import error, magnitudes, normal, phases
from scipy import ndimage

import pumjax as pj
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem import memory
from pumjax.solvers.passes import Passes

SHIFTS = np.array([(0, 0), (2, 7), (7, 1), (5, 4)])
PICTURE, KEY = pj.simulate.image("astronaut", 24), jax.random.key(0)
RNG = np.random.default_rng(0)


def plate(delta=0.3, **options):
    return pj.simulate.measure(KEY, PICTURE, constraint=pj.Unconstrained(), delta=delta, mask_shifts=SHIFTS, **options)


def build(mask, shape=(32, 32), **options):
    count = len(options.get("mask_shifts", options.get("object_shifts", SHIFTS)))
    return pj.Problem.from_magnitudes(np.ones((count, *shape)), mask, origin="corner", **options)


@pytest.mark.parametrize("moved", ["mask_shifts", "object_shifts"])
def test_exit_waves_are_the_stated_products(moved):
    large, small = normal(RNG, 19, 20), normal(RNG, 12, 13)
    mask, f = (large, small) if moved == "mask_shifts" else (small, large)
    problem = build(mask, **{moved: SHIFTS - 3})
    expected = magnitudes([large[row:, column:][:12, :13] * small for row, column in SHIFTS], (32, 32))
    assert problem.object_shape == f.shape
    np.testing.assert_allclose(abs(pj.far_field(problem, f)), expected, atol=1e-4)


def test_fractional_shifts_average_a_plate_and_interpolate_an_object():
    shifts = np.array([(0, 0), (2.3, 6.5), (6.8, 1.25), (4.5, 4)])
    rough, small = normal(RNG, 19, 20), normal(RNG, 12, 13)
    patches = [ndimage.shift(rough, -shift, order=1)[:12, :13] for shift in shifts]
    np.testing.assert_allclose(
        abs(pj.far_field(build(rough, mask_shifts=shifts), small)), magnitudes(patches * small, (32, 32)), atol=1e-4
    )
    y, x = np.indices((19, 20))
    patches = [np.exp(0.5j * (y + row) - 0.3j * (x + column))[:12, :13] for row, column in shifts]
    expected = magnitudes(patches * small, (32, 32))
    predicted = abs(pj.far_field(build(small, object_shifts=shifts), np.exp(0.5j * y - 0.3j * x)))
    assert np.linalg.norm(predicted - expected) < 0.02 * np.linalg.norm(expected)


def test_many_frames_are_read_in_batches_with_the_value_and_slope_of_numpy():
    shifts = RNG.integers(0, 9, (67, 2))  # The last batch is not full.
    shifts -= shifts.min(axis=0)
    beam = normal(RNG, 32, 32)
    f, change = normal(RNG, 2, *(32 + shifts.max(axis=0)))
    data = build(beam, (64, 64), object_shifts=shifts).data()
    x = Estimate(f.astype(np.complex64), beam[None].astype(np.complex64))
    assert data._batches(x).size > len(shifts)

    def in_numpy(f):
        return magnitudes([f[row:, column:][:32, :32] * beam for row, column in shifts], (64, 64)) ** 2

    def in_batches(f):
        return data.model.propagator.restore(data.reading(x._replace(object=f)))

    value, slope = jax.jvp(in_batches, (x.object,), (change.astype(np.complex64),))
    np.testing.assert_allclose(value, in_numpy(f), atol=1e-3)
    np.testing.assert_allclose(slope, (in_numpy(f + change) - in_numpy(f - change)) / 2, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pumjax.UniquenessWarning")  # Four random positions may lie on a grid.
def test_the_final_fit_behind_a_moved_plate_leaves_little_for_a_slow_one():
    schedule = [pj.Stage(50, beta) for beta in (0.98, 0.96, 0.92, 0.85, 0.7, 0.5)]
    ratios = []
    for seed in range(3):
        problem, truth = benches.moved_plate(np.random.default_rng(seed), 0.3, photons=1e4)
        result = pj.solve(problem)
        ratios.append(error(result, truth) / error(pj.solve(problem, pj.Joint(schedule=schedule), start=result), truth))
    assert np.mean(ratios) < 1.05


@pytest.mark.slow
def test_a_moved_plate_needs_no_known_pattern():
    problem, truth = plate()
    result = pj.solve(problem)
    assert error(result, truth) < 0.02 and result.verdict == pj.Verdict.GOOD and result.lit.all()
    assert result.mask.shape == (31, 31) and abs(np.angle(result.mask / problem.mask[0])).max() < 0.3 * np.pi + 1e-5
    for method in ("drer", "aer"):
        with pytest.raises(ValueError, match=r"cannot take .* shifts"):
            pj.solve(problem, method)


@pytest.mark.slow
@pytest.mark.thorough
def test_auto_the_prior_and_the_near_field_join_in():
    optics = pj.NearField(633e-9, 2e-3, 8e-6)
    shifts = SHIFTS + np.array([(0, 0), (0.3, 0), (0, 0.2), (0, 0)])
    truth = bench.smooth_object(RNG, 24)
    options = {"errors": "gaussian", "delta": 0.1, "noise": 0.01, "prior": pj.Smooth(), "optics": optics}
    problem, _ = pj.simulate.measure(KEY, truth, constraint=pj.Unconstrained(), mask_shifts=shifts, **options)
    result = pj.solve(problem)
    assert error(result, truth) < 0.05 and result.mask_spread == pytest.approx(0.1, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["joint", "descent", "gradient"])
def test_an_unknown_beam_and_its_dark_corners(method):
    rng = np.random.default_rng(1)
    y, x = np.indices((24, 24)) - 12
    beam = np.exp(-(x**2 + y**2) / 50 + 0.02j * (x**2 + y**2)) * (x**2 + y**2 < 110)
    shifts = np.indices((5, 5)).reshape(2, -1).T * 4 + rng.integers(0, 3, (25, 2))
    shifts -= shifts.min(axis=0)
    truth = bench.smooth_object(rng, 48)[: 24 + shifts[:, 0].max(), : 24 + shifts[:, 1].max()]
    data = magnitudes([truth[row:, column:][:24, :24] * beam for row, column in shifts], (48, 48))
    options = {"origin": "corner", "delta": 1, "object_shifts": shifts, "free_modulus": True}
    problem = pj.Problem.from_magnitudes(data, abs(beam) ** 1.3 * np.exp(0.01j * (x**2 + y**2)), **options)
    result = pj.solve(problem, method, start=pj.solve(problem, max_steps=10) if method == "gradient" else None)
    inner, ratio = (slice(12, -12),) * 2, np.linalg.norm(result.mask) / np.linalg.norm(beam)
    assert result.lit[inner].all() and not result.lit[0, 0] and "No light reached" in result.summary()
    assert pj.relative_error(result.object[inner] * ratio, truth[inner]) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("moved", ["mask_shifts", "object_shifts"])
def test_each_position_may_have_its_own_distance(moved):
    optics = pj.NearField(633e-9, [1e-3, 1e-3, 2e-3, 2e-3], 8e-6)
    problem, truth = pj.simulate.measure(KEY, PICTURE, optics=optics, **{moved: SHIFTS})
    result = pj.solve(problem)
    assert pj.relative_error(result.object[result.lit], truth.object[result.lit]) < 0.01


@pytest.mark.slow
def test_calibration_finds_the_positions():
    offsets = np.float32([(0.3, -0.2), (-0.4, 0.1), (0.2, 0.3), (-0.1, -0.2)])
    options = {"constraint": pj.Unconstrained(), "object_shifts": SHIFTS, "noise": 0.01}
    truth = bench.smooth_object(np.random.default_rng(2), 32, grain=1.5)
    problem, _ = pj.simulate.measure(KEY, truth, instrument=pj.Instrument(positions=offsets), **options)
    np.testing.assert_allclose(pj.calibrate(problem, fit="positions").instrument.positions, offsets, atol=0.03)


@pytest.mark.slow
@pytest.mark.thorough
def test_calibration_finds_the_exposure_in_which_the_stage_shook():
    rng = np.random.default_rng(0)
    truth, mask = 1 + 0.1 * bench.smooth_object(rng, 30, grain=1), bench.phases(rng, (20, 20))
    shifts = np.array([(1, 1), (9, 9), *rng.integers(1, 10, (6, 2))])

    def light(row, column):
        return abs(np.fft.fft2(mask * truth[row:, column:][:20, :20], (40, 40))) ** 2

    y = np.array([light(*shift) for shift in shifts])
    y[2] = 0.6 * y[2] + 0.2 * (light(*shifts[2] + (0, 1)) + light(*shifts[2] - (0, 1)))  # A variance of 0.4.
    problem = pj.Problem.from_intensities(y, mask, origin="corner", object_shifts=shifts)
    jitter = np.array(pj.calibrate(problem, fit="jitter").instrument.jitter)
    np.testing.assert_allclose(jitter - jitter[0], np.outer(np.arange(8) == 2, (0, 0.4)), atol=0.04)
    plate = pj.Problem.from_intensities(y, np.ones((28, 28), complex), origin="corner", mask_shifts=shifts)
    with pytest.raises(ValueError, match="but the mask moves"):
        pj.solve(plate.with_instrument(pj.Instrument(jitter=jitter)))


@pytest.mark.slow
@pytest.mark.thorough
def test_sweeps_make_them():
    table = pj.sweep(
        PICTURE, {"delta": 0.2}, draws=2, constraint=pj.Unconstrained(), mask_shifts=SHIFTS, progress=False
    )
    assert (table.error < 0.02).all() and (table.mask_error < 0.02).all()


@pytest.mark.slow
@pytest.mark.thorough
def test_two_devices_give_the_one_device_fit():
    script = """
import dataclasses, jax, numpy as np, pumjax as pj
jax.config.update("jax_num_cpu_devices", 2)
shifts = np.random.default_rng(0).uniform(0, 8, (17, 2))
two, _ = pj.simulate.measure(jax.random.key(0), pj.simulate.image("astronaut", 20), delta=0.2, object_shifts=shifts)
one = dataclasses.replace(two, scan=dataclasses.replace(two.scan, mesh=None))
results = [pj.solve(problem, pj.Joint(schedule=[pj.Stage(10, 0.7)])) for problem in (one, two)]
assert two.scan.mesh.size == 2 and pj.relative_error(*(np.asarray(result.object) for result in results)) < 1e-3
assert pj.solve(dataclasses.replace(two, prior=pj.Smooth()), max_steps=270).residual < 0.05
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_an_unknown_beam_is_calibrated_on_two_devices():
    script = """
import jax, numpy as np, numpy_bench as bench, pumjax as pj
jax.config.update("jax_num_cpu_devices", 2)
rng, place = np.random.default_rng(0), np.arange(16) - 7.5
truth, beam = bench.smooth_object(rng, 28), np.exp(-np.add.outer(place**2, place**2) * (1 / 40 - 0.02j))
shifts = np.array([(0, 0), (12, 12), *rng.integers(0, 13, (18, 2))])
y = abs(np.fft.fft2([beam * truth[row:, column:][:16, :16] for row, column in shifts], (32, 32), norm="ortho"))
options = {"origin": "corner", "object_shifts": shifts, "free_modulus": True, "delta": 1}
problem = pj.Problem.from_magnitudes(y, abs(beam) + 0j, **options)
result = pj.calibrate(problem, fit="exposure")
assert problem.scan.mesh.size == 2 and result.residual < 0.01, result.summary()
assert result.iterations > 10 and result.history[result.iterations - 1] < 1.05 * result.residual
middle = np.s_[8:20, 8:20]
ratio = np.abs(np.asarray(result.object)[middle] / truth[middle])
assert ratio.std() < 0.03 * ratio.mean(), ratio.std()
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(bench.__file__).parent)


@pytest.mark.parametrize(
    ("shifts", "message"),
    [
        (np.indices((3, 3)).reshape(2, -1).T * 4, "regular grid"),
        (np.indices((3, 3)).reshape(2, -1).T * 3.7, "regular grid"),
        (np.array([(0, 0), (0, 2), (2, 0), (3, 3), (1, 2)]) @ [[3, 0], [0, 3]], "regular grid"),
        ([(0, 0), (2, 2), (5, 5), (6, 6)], "one line"),
        ([(0, 0), (11, 2), (1, 10), (12, 13)], r"overlap by only \d+%"),
    ],
)
def test_poor_positions_warn(shifts, message):
    with pytest.warns(pj.UniquenessWarning, match=message):
        build(phases(RNG, 12, 12), delta=0.3, object_shifts=shifts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask_shifts": SHIFTS, "object_shifts": SHIFTS}, "both given"),
        ({"mask_shifts": 3 * SHIFTS}, "leaves nothing"),
        ({"object_shifts": 1e-6 * SHIFTS}, "They are in pixels"),
        ({"object_shifts": np.ones((4, 3))}, "object_shifts has shape"),
        ({"object_shifts": SHIFTS * np.nan}, "holds nan"),
        ({"object_shifts": SHIFTS, "delta": [0.1] * 4}, "only one mask"),
        ({"object_shifts": SHIFTS, "constraint": pj.PhaseOnly(False)}, "free_modulus=True"),
    ],
)
def test_bad_scans(options, message):
    with pytest.raises(ValueError, match=message):
        build(phases(RNG, 12, 12), **options)


def test_a_solve_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda devices: 2**30)
    with pytest.raises(ValueError, match=r"would need about \d+\.\d GiB, and there are 1.0"):
        pj.solve(plate()[0], starts=10**4)
    wide = build(phases(RNG, 12, 12), object_shifts=1000 * SHIFTS)
    for fit in (pj.solve, pj.calibrate, jax.jit(pj.solve)):
        with pytest.raises(ValueError, match=r"would need about .* unit of the shifts"):
            fit(wide)
    with pytest.warns(pj.UniquenessWarning, match="overlap"):
        unknown = pj.Problem.from_intensities(wide.magnitudes**2, None, origin="corner", object_shifts=8000 * SHIFTS)
    with pytest.raises(ValueError, match=r"would need about .* unit of the shifts"):
        pj.solve(unknown)  # Guessing its beam has allocated no such object.


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step/task", {"job/step/task/memory.max": "max", "job/step/memory.max": 900, "job/memory.max": 700}),
        ("5:cpu:/other\n4:blkio,memory:/docker/a", {"memory/memory.limit_in_bytes": 700, "other/memory.max": 1}),
    ],
)
def test_the_tightest_limit_of_the_control_groups_counts(groups, files, tmp_path):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{x}": files[x] for x in files}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(memory.cgroup_limits(tmp_path)) == 700


@pytest.mark.parametrize("noise", [{}, {"read_noise": 2}])
def test_a_cameras_whole_numbers_give_the_problem_that_floats_do(noise):
    counts, options = RNG.integers(0, 2**16, (4, 21, 21), np.uint16), {"origin": "center", "object_shifts": SHIFTS}
    whole, real = (
        pj.Problem.from_intensities(y, np.ones((8, 8), complex), **options, **noise) for y in (counts, 1.0 * counts)
    )
    jax.tree.map(np.testing.assert_array_equal, whole, real)
    np.testing.assert_allclose(whole.magnitudes, np.sqrt(np.fft.ifftshift(1.0 * counts, (1, 2))), rtol=1e-6)


def test_a_moved_mask_with_no_file_is_unknown_and_as_large_as_the_object_needs(tmp_path):
    np.save(tmp_path / "y.npy", RNG.random((4, 64, 64)))
    problem, _ = pj.io.Setup(tmp_path / "y.npy", mask_shifts=SHIFTS, object_size=24).load()
    assert problem.object_shape == (24, 24) and not problem.designed
    with pytest.raises(ValueError, match="pass UnknownMask"):
        build(None, mask_shifts=SHIFTS)


def unknown_beam(seed, kind):
    scan = scan_bench.mixed_scan(np.random.default_rng(seed), kind)
    return pj.Problem.from_intensities(scan.frames, None, origin="center", object_shifts=scan.shifts), scan


@pytest.mark.parametrize("seed", range(3))
def test_the_first_guess_of_a_beam_finds_its_defocus(seed):
    def likeness(beam):
        overlaps = np.fft.ifft2(np.fft.fft2(beam) * np.fft.fft2(scan.modes[0]).conj())
        return abs(overlaps).max() / np.linalg.norm(beam) / np.linalg.norm(scan.modes[0])

    problem, scan = unknown_beam(seed, "defocused")
    assert likeness(scan.guess) < 0.85 < likeness(problem.mask[0])


@pytest.mark.slow
def test_a_first_guess_ignores_unmeasured_pixels_and_traces():
    scan, valid = unknown_beam(0, "defocused")[1], np.random.default_rng(0).random((32, 32)) > 0.02

    def guess(frames):
        return pj.Problem.from_intensities(frames, None, origin="center", object_shifts=scan.shifts, valid=valid).mask

    expected = guess(scan.frames)
    found = jax.jit(guess)(np.where(valid, scan.frames, 1e12))
    np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.slow
def test_passes_fit_every_kind_of_beam_as_well_as_epie():
    for seed, kind in enumerate(scan_bench.BEAMS):
        problem, scan = unknown_beam(seed, kind)
        result = pj.solve(problem)
        assert result.residual < 1.1 * scan_bench.epie(np.random.default_rng(seed), scan, 60)[1]
        assert (scan_bench.error_less_shift(result.object, scan) < 0.1) == (result.verdict == pj.Verdict.GOOD)


@pytest.mark.slow
def test_a_descent_finishes_the_passes_of_a_small_scan_within_the_limit_on_steps():
    problem = unknown_beam(0, "speckled")[0]
    whole = jax.device_get(pj.solve(problem, max_steps=300, judge=False))
    passes = jax.device_get(pj.solve(problem, Passes(), max_steps=300, judge=False))
    assert passes.iterations < whole.iterations <= 300 and whole.residual < passes.residual
    np.testing.assert_array_equal(whole.history[: passes.iterations], passes.history[: passes.iterations])


@pytest.mark.slow
@pytest.mark.thorough
def test_the_whole_plan_of_an_unknown_beam_gives_one_fit_with_and_without_jit():
    problem, solve = unknown_beam(0, "speckled")[0], functools.partial(pj.solve, max_steps=300, judge=False)
    plain, traced = solve(problem), jax.jit(solve)(problem)
    assert plain.residual < 0.05 and traced.residual == pytest.approx(float(plain.residual), rel=0.2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.thorough
def test_passes_and_their_descent_give_the_same_under_jit():
    problem, solve = unknown_beam(0, "flat")[0], functools.partial(pj.solve, judge=False)
    assert jax.jit(solve)(problem).residual == pytest.approx(float(solve(problem).residual), rel=0.05, abs=2e-4)


@pytest.mark.slow
def test_a_beam_that_was_guessed_in_focus_leaves_that_guess():
    scan, (modulus, phase) = (
        unknown_beam(0, "flat")[1],
        ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, 58, 58)), (0, 1, 1)),
    )
    square, weak = np.sum((np.indices((32, 32)) - 16) ** 2, axis=0), (0.8 + 0.1 * modulus) * np.exp(0.7j * phase)
    beam = np.exp(-((square / 49) ** 2) + 0.08j * square)
    y = magnitudes([beam * weak[row:, column:][:32, :32] for row, column in scan.shifts], (32, 32))
    guess = np.fft.fftshift(np.fft.ifft2(np.sqrt(np.mean(y**2, axis=0)), norm="ortho"))
    options = {"origin": "corner", "object_shifts": scan.shifts, "delta": 1, "free_modulus": True}
    result = pj.solve(pj.Problem.from_intensities(y**2, guess, **options))
    assert result.residual < 0.01 and scan_bench.error_less_shift(result.object, scan._replace(truth=weak)) < 0.05


@pytest.mark.slow
def test_a_search_under_an_unknown_beam_stays_finite():
    for seed in range(2):
        result = pj.solve(unknown_beam(seed, "flat")[0], pj.Joint(schedule=[pj.Stage(600, 0.99)]))
        assert result.iterations == 600 and np.isfinite(result.object).all() and result.residual < result.history[0]


@pytest.mark.slow
def test_a_tight_or_generous_bound_leaves_only_the_ramp_of_the_errors_themselves():
    rng = np.random.default_rng(0)
    shifts = np.array([(0, 0), (30, 30), *rng.integers(0, 31, (70, 2))])
    truth, design, errors = bench.smooth_object(rng, 46), phases(rng, 16, 16), phases(rng, 16, 16, spread=0.1)
    light = magnitudes([design * errors * truth[row:, column:][:16, :16] for row, column in shifts], (32, 32)) ** 2
    counts, middle = rng.poisson(1e4 * light) / 1e4, np.s_[8:-8, 8:-8]
    slopes = np.polyfit(np.arange(16), np.angle([errors.mean(0), errors.mean(1)]).T, 1)[0]
    for delta in (0.1, 0.3):
        result = pj.solve(
            pj.Problem.from_intensities(counts, design, origin="corner", delta=delta, object_shifts=shifts)
        )
        assert (
            pj.relative_error(result.object[middle], truth[middle])
            < 0.015 + np.linalg.norm(slopes) * np.arange(30).std()
        )
        assert abs(np.angle(result.mask / design)).max() < delta * np.pi + 1e-5


def test_ring_correlation_finds_a_known_band_whatever_the_shift_and_ramp():
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2))
    image = np.fft.ifft2(np.fft.fft2(normal(RNG, 128, 128)) * (k < 0.2)) + 2
    moved = np.roll(image, (1, -2), (0, 1)) * np.exp(0.02j * np.arange(128))[None]
    first, second = (x + 0.2 * normal(RNG, 128, 128) for x in (image, moved))
    assert pj.ring_correlation(first, second).resolution == pytest.approx(5, rel=0.1)
    assert pj.ring_correlation(first, first).resolution == 2


@pytest.mark.slow
@pytest.mark.thorough
def test_a_table_of_lengths_and_its_axes_on_the_command_line(cli):
    problem, truth = plate()
    np.save("y.npy", np.fft.fftshift(problem.magnitudes**2, (1, 2)))
    np.save("plate.npy", problem.mask[0])
    np.savetxt("stage.csv", SHIFTS[:, ::-1] * 0.032, delimiter=",")
    flags = "y.npy --mask plate.npy --delta 0.3 --mask-shifts stage.csv --shift-unit mm --pixel 32um --wavelength 1um"
    flags = [*flags.split(), "--distance", 48 * 32 * 5e-6, "--detector-pixel", "5um"]
    assert "Use these flags: --shift-transpose" in cli("diagnose", *flags)[1]
    assert cli("reconstruct", *flags, "--shift-transpose")[0] == 0
    assert error(pj.io.load_result("result.npz"), truth) < 0.02


@pytest.mark.slow
@pytest.mark.thorough
def test_part_of_the_measured_scan(cli, public_file):
    path = public_file("formats/PETRAIII_P25_Near_Field_Ptycho.cxi", "doi:10.5281/zenodo.17899482")
    assert cli("reconstruct", path, "--focus-distance", "3.65mm", "--frames", "0:200:2", "--max-steps", 20)[0] == 0
    assert pj.io.load_result("result.npz").residual < 0.07  # The mean frame leaves 0.127.
