"""Physical optics: benches simulated in NumPy at four times the model's sampling, and measured holograms."""

import functools
import os
import time
from pathlib import Path
from typing import Any

import benches
import numpy as np
from common import header, main, row
from numpy_bench import phases
from speed import race

import pumjax as pj

SEED = 1221  # No default was tuned on draws from this seed.


def simulated() -> None:
    """medians of 5 draws, 1e4 photons for each object pixel"""
    scenes = {
        f"plate, {image}, period {period}": functools.partial(benches.plate, period=period, image=image)
        for image in ("camera", "astronaut")
        for period in (137.3, 110.6)
    }
    scenes["SLM, 8 µm camera"] = benches.slm
    scenes["SLM, 3.45 µm camera"] = functools.partial(benches.slm, detector_pixel=3.45e-6, detector=256)
    header("bench", "error", "worst", "residual", "steps", "good, doubtful, failed")
    for index, (name, make) in enumerate(scenes.items()):
        runs = []
        for draw in range(5):
            problem, truth = make(np.random.default_rng([SEED, index, draw]))
            result = pj.solve(problem)
            runs.append((pj.relative_error(result.object, truth), result.residual, result.iterations, result.verdict))
        errors, residuals, steps, verdicts = np.array(runs).T
        counts = ", ".join(str(np.sum(verdicts == v)) for v in (2, 1, 0))
        row(
            name, f"{np.median(errors):.1%}", f"{errors.max():.1%}", np.median(residuals), int(np.median(steps)), counts
        )


def large() -> None:
    """a step with a known mask on one large frame, over that of the plainest optics of the same kind"""

    def step_time(frame: int, side: int, optics: Any) -> float:
        mask, y = phases(np.random.default_rng(SEED), (side, side)), np.ones((frame, frame), np.float32)
        options = {"origin": "center", "constraint": pj.NonNegative(), "optics": optics}
        problem = pj.Problem.from_intensities(y, mask.astype(np.complex64), **options)
        solve = functools.partial(pj.solve, problem, pj.Joint(schedule=[pj.Stage(10, 0.7)]), judge=False)
        return float(np.diff(race(*(functools.partial(solve, max_steps=n) for n in (1, 7)), repeats=3))[0] / 6)

    near = functools.partial(pj.NearField, 633e-9, 30e-3, 8e-6)
    flat = functools.partial(near, pixelated=True)
    header("optics", "frame", "step (s)", "plainest (s)", "ratio")
    for name, frame, ours, plainest in (
        ("far field", 2048, (1024, pj.FarField(633e-9, 0.092, 8e-6, 3.45e-6)), (1024, None)),
        ("near field, 8 µm on 3.45 µm", 2048, (884, near(3.45e-6)), (2048, near())),
        ("the same, pixelated", 1024, (442, flat(3.45e-6)), (1024, flat())),
    ):
        times = step_time(frame, *ours), step_time(frame, *plainest)
        row(name, frame, *times, times[0] / times[1])


def beads() -> None:
    """the measured holograms, under PUMJAX_DATA"""
    path = Path(os.environ["PUMJAX_DATA"]) / "measured/beads.npz"
    header("frames", "withheld frames", "phase", "residual", "steps", "s, with compilation")
    for frames in (slice(0, 11, 2), slice(0, 11, 5)):
        problem, began = benches.beads(path, frames), time.perf_counter()
        result = pj.solve(problem)
        fit = float(result.residual), int(result.iterations), time.perf_counter() - began
        row(", ".join(map(str, range(11)[frames])), *benches.bead_scores(path, result.object), *fit)


if __name__ == "__main__":
    main(__doc__, (simulated, large, beads))
