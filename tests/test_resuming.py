"""Runs that are killed or stopped at random moments, and resumed until they are done."""

import defects
import microscope_bench
import numpy as np
import pytest
import series_bench
import test_microscope
import test_plate
from helpers import error
from light_bench import scan_error
from test_large_scans import call_small_scans_large, problem_of, scan_of

import pumjax as pj
from pumjax.microscope import tiles
from pumjax.solvers import watch

pytestmark = pytest.mark.slow


class Killed(Exception):
    pass


@pytest.fixture
def in_jobs(tmp_path, monkeypatch):
    """Return a run that was left alone, and one in jobs that each get about a third as far, through a file."""
    monkeypatch.setattr(watch, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(watch, "_WORK_PER_CHECKPOINT", 0)
    rng, path = np.random.default_rng(0), tmp_path / "result.npz"

    def job(run, problem, start, length, politely):
        kept = []

        def checkpoint(result):
            if len(kept) == length and not politely:
                raise Killed
            assert result.status == pj.Status.UNFINISHED and result.verdict != pj.Verdict.GOOD
            kept.append(result)

        try:
            return run(
                problem, start=start, checkpoint=checkpoint, callback=lambda *_: politely and len(kept) >= length
            ), kept
        except Killed:
            return kept[-1], kept

    def both(run, problem):
        (alone, kept), result = job(run, problem, None, np.inf, False), None
        for number in range(12):
            length = max(int(len(kept) * rng.uniform(0.25, 0.45)), 1)
            pj.io.save_result(path, job(run, problem, result, length, number % 2 == 1)[0], overwrite=True)
            if (result := pj.io.load_result(path)).status != pj.Status.UNFINISHED:
                break
        assert (
            number > 0 and result.reached is None and (result.status, result.verdict) == (alone.status, alone.verdict)
        )
        assert float(result.error_estimate) == pytest.approx(float(alone.error_estimate), rel=0.15)
        return alone, result

    return both


def test_a_long_series(in_jobs):
    frames, empty, objects, _ = series_bench.series(np.random.default_rng(0), "pictures", count=320, side=16)
    options = {"origin": "center", "series": True, "empty": empty, "constraint": pj.NonNegative()}
    alone, resumed = in_jobs(pj.solve, pj.Problem.from_intensities(frames, pj.UnknownMask((16, 16)), **options))
    assert series_bench.error(resumed.object, objects) < 1.1 * series_bench.error(alone.object, objects) < 0.03
    assert resumed.verdict == pj.Verdict.GOOD and resumed.frame_errors.max() < 0.1


def test_a_large_scan(in_jobs, monkeypatch):
    call_small_scans_large(monkeypatch)
    alone, resumed = in_jobs(pj.solve, problem_of(scan := scan_of()))
    assert scan_error(resumed.object, scan) < 1.1 * scan_error(alone.object, scan) < 0.03
    assert np.mean(resumed.lit == alone.lit) > 0.99


def test_a_calibration(in_jobs):
    planted = {"background": 0.1, "distance": 1.015, "center": (0.6, -0.4)}
    problem, truth, _ = defects.plate(np.random.default_rng(0), planted, 32)
    alone, resumed = in_jobs(pj.calibrate, problem)
    assert error(resumed, truth) < 1.1 * error(alone, truth) < 0.03 and set(resumed.instrument.numbers) == set(planted)


def test_a_series_of_speckle(in_jobs):
    frames, empties = test_plate.record(np.exp(1j * np.arange(1, 9)[:, None, None] * test_plate.HILL))
    alone, resumed = in_jobs(pj.solve, test_plate.problem_of(frames, empties[0], series=True))
    np.testing.assert_allclose(resumed.phase, alone.phase, atol=1e-4)
    np.testing.assert_allclose(resumed.frame_errors, alone.frame_errors, rtol=1e-4)


@pytest.mark.thorough
def test_the_tiles_of_a_microscope(in_jobs, monkeypatch):
    for name, value in (("_LONGEST", 40), ("_SIDE", 40), ("_OVERLAP", 12)):
        monkeypatch.setattr(tiles, name, value)
    frames = microscope_bench.draw(np.random.default_rng(0), **test_microscope.SMALL | {"side": 80})
    optics = pj.Microscope.from_positions(*test_microscope.LENGTHS, frames.positions, microscope_bench.HEIGHT)
    problem = pj.Problem.from_intensities(frames.counts, None, origin="center", optics=optics)
    alone, resumed = in_jobs(pj.solve, problem)
    assert float(pj.relative_error(resumed.object, alone.object)) < 0.01
