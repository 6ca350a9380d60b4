"""What each rule is worth that serves one kind of bench. Each case runs with its rule, and then without."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import benches
import defects
import light_bench
import numpy as np
import scan_bench
import series_bench
from common import header, main, row

import pumjax as pj
from pumjax.solvers import passes, plan
from pumjax.solvers.calibration import rounds
from pumjax.solvers.search import restarts

SEED, DRAWS = 1230, 5  # No default was tuned on draws from this seed.
Case = Callable[[np.random.Generator], float]


def _retuned(module: Any, **numbers: Any) -> Any:
    return mock.patch.object(module, "TUNING", dataclasses.replace(module.TUNING, **numbers))


def _moving_diffuser(rng: np.random.Generator) -> float:
    scan = scan_bench.diffuser_scan(rng, 0.0, 2)
    plate = pj.UnknownMask(tuple(48 + int(np.ceil(span)) for span in scan.shifts.max(axis=0)))
    options = {"origin": "center", "mask_shifts": scan.shifts, "optics": pj.NearField(633e-9, 5e-3, 8e-6)}
    problem = pj.Problem.from_intensities(scan.frames.astype(np.float32), plate, **options)
    return light_bench.scan_error(pj.solve(problem, max_steps=600, judge=False).object, scan)


def _gentle_plate(rng: np.random.Generator) -> float:
    frames, blank, objects, _ = series_bench.series(rng, "complex", 4, 32, distance=2e-3, gentle=True)
    options = {"origin": "center", "series": True, "empty": blank}
    optics = pj.NearField(series_bench.WAVELENGTH, 2e-3, series_bench.PIXEL)
    problem = pj.Problem.from_intensities(frames, pj.UnknownMask((32, 32)), optics=optics, **options)
    return series_bench.error(pj.solve(problem, max_steps=900, judge=False).object, objects, may_turn=False)


def _small_scan(rng: np.random.Generator) -> float:
    scan = scan_bench.mixed_scan(rng, "gaussian")
    problem = pj.Problem.from_intensities(scan.frames, None, origin="center", object_shifts=scan.shifts)
    return scan_bench.error_less_shift(pj.solve(problem, judge=False).object, scan)


def _calibrated(make: Callable[..., Any], planted: dict[str, Any]) -> Case:
    def case(rng: np.random.Generator) -> float:
        problem, truth, _ = make(rng, planted, 32)
        return float(pj.relative_error(pj.calibrate(problem, judge=False).object, truth))

    return case


def _beads(_: np.random.Generator) -> float:
    path = Path(os.environ["PUMJAX_DATA"]) / "measured/beads.npz"
    result = pj.solve(benches.beads(path, slice(0, 11, 5)), max_steps=400, judge=False)
    return 1 - benches.bead_scores(path, result.object)[1]


RULES: list[tuple[str, str, Case, int, Any]] = [
    ("A flat start", "A moving diffuser", _moving_diffuser, DRAWS, mock.patch.object(plan, "FlatStart", passes.Passes)),
    (
        "A smooth start",
        "A gentle plate, seen whole",
        _gentle_plate,
        DRAWS,
        mock.patch.object(plan, "_SMOOTH_START_STEPS", 1),
    ),
    ("A descent after the passes", "A small scan", _small_scan, DRAWS, mock.patch.object(plan, "_SMALL_PIXELS", 0)),
    (
        "Trying an SLM's usual defects",
        "Depth 0.7 and crosstalk 0.7",
        _calibrated(defects.slm, {"phase_depth": 0.7, "crosstalk": 0.7}),
        DRAWS,
        _retuned(rounds, lost_residual=np.inf),
    ),
    ("Keeping a first fit", "The measured beads", _beads, 1, _retuned(restarts, least_kept_residual=np.inf)),
]


def worth() -> None:
    """the median and the largest error of each rule's own case. For the beads, 1 less the phase's score"""
    header("rule", "case", "draws", "with: median", "largest", "without: median", "largest")
    for rule, name, case, draws, without in RULES:
        ours = [case(np.random.default_rng([SEED, draw])) for draw in range(draws)]
        with without:
            plain = [case(np.random.default_rng([SEED, draw])) for draw in range(draws)]
        row(rule, name, draws, *(f"{summary(errors):.1%}" for errors in (ours, plain) for summary in (np.median, max)))


if __name__ == "__main__":
    main(__doc__, (worth,))
