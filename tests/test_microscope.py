"""Fourier ptychography. The frames are made in NumPy, or measured."""

import json

import jax
import microscope
import microscope_bench as bench
import numpy as np
import pytest
import tifffile

import pumjax as pj
from pumjax._core import large_stacks
from pumjax.problem.inputs.stored import StoredFrames

LENGTHS = bench.WAVELENGTH, bench.NA, bench.PIXEL
SMALL = {"side": 32, "leds": 7, "aberration": 1, "wider": 1}
slow, thorough = pytest.mark.slow, pytest.mark.thorough


def test_grids_are_lit_in_their_order():
    def places(order):
        directions = pj.Microscope.from_grid(*LENGTHS, 3, 1e-3, 1.0, order).directions
        return np.round(-1e3 * directions).astype(int).tolist()

    assert places("rows")[:4] == [[-1, -1], [-1, 0], [-1, 1], [0, -1]]
    assert places("snake")[:4] == [[-1, -1], [-1, 0], [-1, 1], [0, 1]]
    assert places("spiral") == [[0, 0], [0, 1], [1, 1], [1, 0], [1, -1], [0, -1], [-1, -1], [-1, 0], [-1, 1]]


def test_a_setting_is_used_or_refused(tmp_path):
    np.save(path := tmp_path / "frames.npy", np.random.default_rng(0).uniform(1, 2, (9, 16, 16)))
    lengths = dict(zip(("wavelength", "na", "pixel"), LENGTHS, strict=True), led_pitch=4e-3, led_height=0.09)
    assert pj.io.Setup(path, gain=2, read_noise=3, **lengths).load()[0].counts is not None
    with pytest.raises(ValueError, match="no use for --bandwidth"):
        pj.io.Setup(path, bandwidth=2e-8, **lengths).load()


def test_a_coarse_pixel_and_a_sparse_array_are_named_with_the_remedy():
    frames = np.ones((9, 16, 16))
    with pytest.raises(ValueError, match=r"at most 2\.66"):
        optics = pj.Microscope.from_grid(532e-9, 0.1, 4e-6, 3, 4e-3, 0.09)
        pj.Problem.from_intensities(frames, None, origin="center", optics=optics)
    with pytest.warns(pj.UniquenessWarning, match=r"Bring them within 0\.12"):
        optics = pj.Microscope.from_grid(*LENGTHS, 3, 16e-3, 0.09)
        pj.Problem.from_intensities(frames, None, origin="center", optics=optics)


@slow
@pytest.mark.parametrize("is_large", [False, True])
def test_a_dark_field_frame_may_hold_no_photon(is_large, monkeypatch):
    frames = bench.draw(np.random.default_rng(0), **SMALL)
    frames = frames._replace(counts=(frames.counts * 60000 / frames.counts.max()).round().astype(np.uint16))
    monkeypatch.setattr(large_stacks, "LARGE_PIXELS", frames.counts.size - is_large)
    frames.counts[np.argmin(frames.counts.sum(axis=(1, 2)))] = 0
    problem = microscope.problem_of(frames)
    assert isinstance(problem.magnitudes, StoredFrames) == is_large
    assert bench.error_of(pj.solve(problem).object, frames.truth) < 0.1
    with pytest.raises(ValueError, match="all zero"):
        microscope.problem_of(frames._replace(counts=0 * frames.counts))


@slow
def test_the_simulator_tilts_the_light_as_the_docstring_says():
    steps = np.indices((3, 3)).reshape(2, -1).T * 3 - 3
    optics = pj.Microscope(*LENGTHS, steps * bench.WAVELENGTH / (16 * bench.PIXEL))
    rng = np.random.default_rng(0)
    f = np.exp(1j * rng.uniform(size=(32, 32)))
    problem, truth = pj.simulate.measure(jax.random.key(0), f, delta=0, optics=optics, constraint=pj.Unconstrained())
    radius = np.hypot(*(np.indices((16, 16)) - 8)) / (16 * bench.PIXEL * bench.NA / bench.WAVELENGTH)
    for step, frame in zip(steps, problem.magnitudes, strict=True):
        tilted = np.asarray(truth.object) * np.exp(2j * np.pi * np.tensordot(step, np.indices(f.shape), 1) / 32)
        spectrum = np.fft.fftshift(np.fft.fft2(tilted))[8:24, 8:24]
        expected = abs(np.fft.ifft2(spectrum * (radius < 1)))
        assert np.corrcoef(expected.ravel(), np.fft.fftshift(frame).ravel())[0, 1] > 0.99


@slow
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=thorough)])
def test_several_radians_a_shifted_array_and_stray_light_need_no_calibration(seed):
    frames = bench.draw(np.random.default_rng(seed), stray=2e-4)
    result = pj.solve(microscope.problem_of(frames))
    error = bench.error_of(result.object, frames.truth)
    assert error < 0.08 and 0.4 < result.error_estimate / error < 2.5
    assert result.verdict == pj.Verdict.GOOD or (result.cause == pj.Cause.SLOW_PHASE and result.error_estimate > 0.1)
    assert np.linalg.norm(result.aberration[3:]) == pytest.approx(3, rel=0.1)
    assert 1.5e-6 < result.resolution < 2.2e-6 and "astigmatism" in result.summary()


@slow
def test_a_dim_dark_field_leaves_the_scale_and_the_fit_alone():
    frames = bench.draw(np.random.default_rng(0), photons=1e3, **SMALL)
    problem = microscope.problem_of(frames)
    result, axial = pj.solve(problem, judge=False), frames.counts[len(frames.counts) // 2]
    assert float(np.mean(abs(result.object) ** 2)) == pytest.approx(axial.mean(), rel=0.05)
    assert float(abs(result.mask).max()) == pytest.approx(1)
    assert result.residual < 2 * 0.5 / frames.counts.mean() ** 0.5  # Photon noise is 0.5 in each magnitude.
    again = pj.solve(problem.with_instrument(result.instrument), start=result, max_steps=4, judge=False)
    assert float(np.mean(abs(again.object) ** 2)) == pytest.approx(axial.mean(), rel=0.05)


@slow
def test_calibration_finds_the_turn_and_the_height():
    frames = bench.draw(np.random.default_rng(0), turn=0.04, height=1.04, aberration=1)
    result = pj.calibrate(microscope.problem_of(frames), judge=False)
    assert float(result.instrument.led_turn) == pytest.approx(0.04, abs=0.008)
    assert float(result.instrument.led_height) == pytest.approx(1.04, abs=0.008)
    assert 0 < result.uncertainty.led_turn < 0.01 and bench.error_of(result.object, frames.truth) < 0.08


@slow
@thorough
def test_tiles_join_without_seams_and_the_estimate_counts_the_slow_phase():
    frames = bench.draw(np.random.default_rng(0), **SMALL | {"side": 192})
    optics = pj.Microscope(*LENGTHS, pj.Microscope.from_positions(*LENGTHS, frames.positions, bench.HEIGHT).directions)
    heard = []
    problem = pj.Problem.from_intensities(frames.counts, None, origin="center", optics=optics)
    result = pj.solve(problem, callback=lambda done, _: heard.append(int(done)))
    assert bench.error_of(abs(result.object), abs(frames.truth)) < 0.03 and set(heard) >= {1, 2, 3}
    assert 0.5 < result.error_estimate / bench.error_of(result.object, frames.truth) < 2


@slow
def test_the_command_and_its_files(cli):
    frames = bench.draw(np.random.default_rng(0), **SMALL)
    tifffile.imwrite("frames.tif", frames.counts)
    np.savetxt("leds.csv", 1e3 * frames.positions[:, ::-1], delimiter=",", header="x (mm),y (mm)", comments="")
    flags = "frames.tif", *microscope.FLAGS, "--led-height", bench.HEIGHT, "--json"
    status, out, _ = cli("reconstruct", *flags, "--leds", "leds.csv", "-o", "table.cxi")
    assert status == 0 and json.loads(out)["verdict"] == "good"
    assert cli("reconstruct", *flags, "--led-pitch", "4mm", "-o", "grid.npz", "--no-picture")[0] == 0
    for result in map(pj.io.load_result, ("table.cxi", "grid.npz")):
        assert bench.error_of(result.object, frames.truth) < 0.08 and isinstance(result.optics, pj.Microscope)


@slow
@thorough
def test_sweeps_priors_maps_and_the_bound_take_a_microscope():
    optics = pj.Microscope.from_grid(*LENGTHS, 5, 4e-3, 0.09)
    picture, key = 0.5 + pj.simulate.image("camera", 48), jax.random.key(0)
    options = {"optics": optics, "delta": 0.0, "noise": 0.02, "constraint": pj.Unconstrained()}
    problem, truth = pj.simulate.measure(key, picture, **options)
    result = pj.solve(problem)
    assert pj.object_error(problem, result.object, truth.object) < 0.1
    assert np.isfinite(pj.error_map(problem, result, draws=4)).all()
    assert 0 < pj.error_bound(picture, np.ones((24, 24), complex), photons=1e3, optics=optics) < 0.1
    smooth = pj.solve(pj.simulate.measure(key, picture, prior=pj.Smooth(), **options)[0])
    assert pj.object_error(problem, smooth.object, truth.object) < 0.1
    grid = {"noise": [0.02], "delta": [0.0]}
    assert (pj.sweep(picture, grid, draws=2, optics=optics, constraint=pj.Unconstrained())["error"] < 0.1).all()
    traced = jax.jit(jax.vmap(lambda k: pj.solve(pj.simulate.measure(k, picture, **options)[0]).residual))(key[None])
    assert float(traced[0]) == pytest.approx(float(result.residual), rel=0.2)


@slow
def test_the_blood_smear_predicts_its_withheld_frames(public_file):
    public_file("measured/microscope/leds.csv", "github.com/SmartImagingLabUConn/Fourier-Ptychography")
    result = jax.device_get(pj.solve(microscope.smear_problem(), judge=False))
    assert microscope.score(result.object, result.mask, result.instrument.led_shift) > 0.92
