"""Scans that go tile by tile. The limits are lowered here, so that a small scan counts as large."""

import functools

import jax
import jax.numpy as jnp
import light_bench
import numpy as np
import pytest
import tifffile
from cluster import run_on_two_devices
from light_bench import scan_error
from scipy import ndimage

import pumjax as pj
from pumjax._core import large_stacks
from pumjax.large import tiles


def call_small_scans_large(monkeypatch):
    monkeypatch.setattr(large_stacks, "LARGE_PIXELS", 10**4)
    monkeypatch.setattr(large_stacks, "_BATCH_PIXELS", 10**4)
    monkeypatch.setattr(tiles, "_TILE_PIXELS", 64 * 36**2)


@pytest.fixture
def large(monkeypatch):
    call_small_scans_large(monkeypatch)


@functools.cache
def scan_of(shares=(1,)):
    scan = light_bench.beam_scan(np.random.default_rng(0), shares, rows=17, side=36, photons=2e5)
    return scan._replace(frames=scan.frames.astype(np.uint16))


def problem_of(scan, **changes):
    options = {"origin": "center", "object_shifts": scan.shifts, "delta": 1, "free_modulus": True} | changes
    return pj.Problem.from_intensities(scan.frames, scan.guess, **options)


def test_stored_frames_read_as_the_magnitudes_would(large, tmp_path):
    scan, valid = scan_of(), np.random.default_rng(0).random((36, 36)) > 0.1
    expected = np.fft.ifftshift(np.sqrt(scan.frames * valid, dtype=float), (1, 2))
    np.save(tmp_path / "frames.npy", scan.frames.astype(np.float32))
    mapped, own = np.load(tmp_path / "frames.npy", mmap_mode="r"), scan.frames.copy()
    for frames in (mapped, own):
        problem = problem_of(scan._replace(frames=frames), valid=valid)
        own[:] = scan.frames * (frames is mapped)  # A caller may use an array again.
        y = problem.magnitudes
        assert y.values.dtype == frames.dtype and np.shares_memory(y.values, frames) == (frames is mapped)
        traced = jax.jit(lambda problem: jnp.asarray(problem.magnitudes))(problem)
        for found in (y, traced, 2 * y / 2, y.reshape(y.shape), [y[i] for i in range(len(y))], y[np.arange(len(y))]):
            np.testing.assert_allclose(found, expected, rtol=1e-6)
        np.testing.assert_allclose(y[3:9, 2], expected[3:9, 2], rtol=1e-6)
        np.testing.assert_array_equal(problem.valid[5], np.fft.ifftshift(valid))


@pytest.mark.parametrize("name", ["frames.npy", "frames.npz", "frames.tif", "part*.npy"])
def test_large_files_stay_on_disk_and_give_the_same_problem(name, tmp_path, monkeypatch):
    rng, scan = np.random.default_rng(0), scan_of()
    frames = scan.frames + rng.integers(97, 104, scan.frames.shape, np.uint16)
    frames[200, 3, 4] = 65535
    np.save(tmp_path / "frames.npy", frames.astype(">u2"))
    np.savez(tmp_path / "frames.npz", frames)
    tifffile.imwrite(tmp_path / "frames.tif", frames)
    for index, part in enumerate((frames[:100], frames[100:].astype(np.int32))):
        np.save(tmp_path / f"part{index}.npy", part)
    np.save(tmp_path / "dark.npy", np.full((36, 36), 100))
    np.save(tmp_path / "bad.npy", rng.random((36, 36)) < 0.05)
    files = {"dark": tmp_path / "dark.npy", "bad_pixels": tmp_path / "bad.npy"}
    setup = pj.io.Setup(str(tmp_path / name), object_shifts=scan.shifts, center=(17, 18), crop=36, **files)
    expected, expected_notes = setup.load()
    call_small_scans_large(monkeypatch)
    problem, notes = setup.load()
    assert notes == expected_notes and problem.magnitudes.values.base.filename is None  # A temporary file has no name.
    np.testing.assert_array_equal(problem.valid, expected.valid)
    for found, right in zip(
        (problem.magnitudes, *problem.counts[:2]), (expected.magnitudes, *expected.counts[:2]), strict=True
    ):
        np.testing.assert_allclose(found, right, rtol=1e-6)
    part = tiles.part_of(problem, tile := tiles.tiles_of(problem)[1])
    np.testing.assert_allclose(part.counts.below_zero, np.asarray(expected.counts.below_zero)[tile.frames], rtol=1e-6)


def test_bad_stored_frames_are_named(large):
    frames = scan_of().frames.astype(np.int16)
    frames[123] = 0
    with pytest.raises(ValueError, match="pattern 123"):
        problem_of(scan_of()._replace(frames=frames))
    with pytest.raises(ValueError, match="Give a list"):
        pj.solve(problem_of(scan_of()), devices=2)


def test_tiles_hold_every_frame_and_predict_what_the_whole_scan_does(large):
    rng, scan = np.random.default_rng(0), scan_of()
    instrument = pj.Instrument(positions=rng.uniform(-3, 3, (289, 2)), exposure=rng.uniform(0.5, 2, 289))
    problem = problem_of(scan, instrument=instrument)
    whole, parts = np.asarray(pj.predict_intensities(problem, scan.truth)), tiles.tiles_of(problem)
    assert len(parts) == 5 and set(np.concatenate([tile.frames for tile in parts])) == set(range(289))
    for tile in parts:
        found = pj.predict_intensities(tiles.part_of(problem, tile), scan.truth[tile.window])
        np.testing.assert_allclose(found, whole[tile.frames], atol=1e-4 * whole.max())


@pytest.mark.slow
def test_tiles_give_the_fit_of_the_whole_scan(monkeypatch, tmp_path):
    scan = scan_of()
    whole = pj.solve(problem_of(scan))
    call_small_scans_large(monkeypatch)
    result = pj.solve(problem := problem_of(scan))
    assert scan_error(result.object, scan) < 1.2 * scan_error(whole.object, scan) < 0.04
    assert (result.status, result.verdict) == (pj.Status.CONVERGED, pj.Verdict.GOOD)
    assert result.residual == pytest.approx(float(pj.relative_residual(problem, result.object, result.mask)), rel=0.02)
    assert np.mean(result.lit == whole.lit) > 0.98

    stopped = pj.solve(problem, callback=lambda count, _: count >= 1)
    assert (stopped.status, stopped.iterations) == (pj.Status.UNFINISHED, 2) and stopped.residual > result.residual
    assert pj.solve(problem, start=stopped).residual < 1.02 * result.residual
    assert pj.solve(problem, max_steps=3).status == pj.Status.OUT_OF_STEPS
    pj.io.save_result(tmp_path / "result.npz", result)
    assert pj.io.load_result(tmp_path / "result.npz").summary() == result.summary()
    errors = np.asarray(pj.error_map(problem, result, draws=4))
    assert np.array_equal(np.isfinite(errors), result.lit) and errors.min() > 0
    assert pj.plot_result(problem, result).axes


@pytest.mark.slow
def test_one_bad_corner_spoils_the_verdict(large):
    scan = scan_of()
    frames, corner = scan.frames.copy(), np.flatnonzero((scan.shifts < 12).all(axis=1))
    frames[corner] = frames[corner].swapaxes(1, 2)
    assert pj.solve(problem_of(scan._replace(frames=frames))).verdict != pj.Verdict.GOOD
    assert pj.solve(problem_of(scan)).verdict == pj.Verdict.GOOD


@pytest.mark.slow
@pytest.mark.parametrize("in_tiles", [False, True])
@pytest.mark.thorough
def test_passes_correct_every_position(in_tiles, monkeypatch):
    if in_tiles:
        call_small_scans_large(monkeypatch)
    scan = scan_of()
    errors = np.random.default_rng(1).normal(0, 0.7, scan.shifts.shape)
    errors = np.clip(scan.shifts + errors, 0, scan.shifts.max(axis=0)) - scan.shifts
    result = pj.calibrate(problem_of(scan, object_shifts=scan.shifts + errors), fit="positions")
    left = result.instrument.positions + errors
    assert left.std(axis=0).max() < 0.1 and "positions" in result.summary()
    moved_back = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(result.object), -left.mean(axis=0)))
    assert scan_error(moved_back, scan) < 0.1 and result.verdict == pj.Verdict.GOOD


@pytest.mark.slow
@pytest.mark.thorough
def test_passes_find_the_exposure_of_every_frame(large):
    scan, rng = scan_of(), np.random.default_rng(1)
    exposure = rng.uniform(0.4, 1, len(scan.frames))
    frames = rng.binomial(scan.frames, exposure[:, None, None]).astype(np.uint16)
    result = pj.calibrate(problem_of(scan._replace(frames=frames)), fit="exposure")
    assert np.std(np.log(result.instrument.exposure / exposure)) < 0.06 and "exposure" in result.summary()
    assert scan_error(result.object, scan) < 0.04 and result.verdict == pj.Verdict.GOOD


@pytest.mark.slow
@pytest.mark.thorough
def test_modes_go_through_the_tiles(large):
    scan = scan_of((0.8, 0.2))
    result = pj.solve(problem_of(scan, modes=2))
    np.testing.assert_allclose(result.mode_shares, (0.8, 0.2), atol=0.03)
    assert scan_error(result.object, scan) < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.thorough
def test_two_devices_share_the_tiles(processes, tmp_path):
    run_on_two_devices("scan_worker.py", tmp_path / "out", processes)
    first, last = (np.load(tmp_path / f"out-{rank}.npz") for rank in (0, processes - 1))
    np.testing.assert_array_equal(first["object"], last["object"])
    assert scan_error(first["object"], scan_of()) < 0.03 and first["verdict"] == pj.Verdict.GOOD
