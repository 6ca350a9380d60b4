"""Calibration on benches made in NumPy. 64x64, 1e4 photons for each object pixel, and the solver is told no defect."""

import functools
import os
import warnings
from pathlib import Path

import benches
import defects
import numpy as np
from common import header, main, row

import pumjax as pj

SEED = 1221  # No default was tuned on draws from this seed.


def _run(make: object, planted: defects.Planted, *seed: int) -> tuple[float, float, float, float, int]:
    """Return the errors of solve and calibrate, the worst number's miss as a share and in sigmas, and the verdict."""
    problem, truth, planted = make(np.random.default_rng([SEED, *seed]), planted)
    plain, result = pj.solve(problem), pj.calibrate(problem)
    shares, sigmas = [0.0], [0.0]
    for name, value in planted.items():
        ideal = float(name in ("distance", "phase_depth"))
        found, sigma = (
            x.numbers.get(name, default) for x, default in ((result.instrument, ideal), (result.uncertainty, 1e-9))
        )
        shares.append(np.linalg.norm(found - np.array(value)) / np.linalg.norm(np.subtract(value, ideal)))
        sigmas.append(np.max(np.abs(found - np.array(value)) / sigma))
    errors = (float(pj.relative_error(one.object, truth)) for one in (plain, result))
    return *errors, max(shares), max(sigmas), int(result.verdict)


def planted() -> None:
    """medians of the draws (5, or PUMJAX_DRAWS)"""
    draws = int(os.environ.get("PUMJAX_DRAWS", 5))
    cases = defects.CASES | {
        "the same, with errors of 0.1π": (
            functools.partial(defects.misplaced, errors=0.1),
            defects.CASES["mask turned 1°, shifted 0.5"][1],
        )
    }
    header("defect", "solve", "calibrate", "worst number off by", "all within 3σ", "good")
    for index, (name, case) in enumerate(cases.items()):
        plain, errors, shares, sigmas, verdicts = np.array([_run(*case, index, draw) for draw in range(draws)]).T
        counts = (f"{np.sum(holds)} of {draws}" for holds in (sigmas < 3, verdicts == 2))
        row(name, f"{np.median(plain):.2%}", f"{np.median(errors):.2%}", f"{shares.max():.1%}", *counts)


def reach() -> None:
    """size of the defect: error and verdict, one draw each"""
    ladders = {
        "background": (defects.plate, (3.0, 5.0)),
        "blur": (defects.plate, (0.6, 0.9)),
        "center": (defects.plate, ((2.0, 0), (3.0, 0))),
        "defocus": (defects.plate, (2.5, 5.0)),
        "distance": (defects.plate, (1.03, 1.05)),
        "phase_depth": (defects.slm, (0.5, 0.3)),
        "crosstalk": (defects.slm, (0.7, 1.0)),
    }
    header("defect", "large", "larger")
    for name, (make, sizes) in ladders.items():
        runs = [_run(make, {name: size}, 99) for size in sizes]
        row(
            name,
            *(
                f"{np.max(size):g}: {run[1]:.1%}, {pj.Verdict(run[4]).name.lower()}"
                for size, run in zip(sizes, runs, strict=True)
            ),
        )


def measured() -> None:
    """the focal stack and three frames of the beads, under PUMJAX_DATA"""
    folder = Path(os.environ["PUMJAX_DATA"]) / "measured"
    stack, beads = folder / benches.FOCAL_STACK, folder / "beads.npz"
    for problem, score in (
        (benches.focal_stack(stack), functools.partial(benches.focal_score, stack)),
        (benches.beads(beads, slice(0, 11, 5)), functools.partial(benches.bead_scores, beads)),
    ):
        result = pj.calibrate(problem)
        scores = np.round(score(pj.solve(problem).object), 3), np.round(score(result.object, result.instrument), 3)
        print("\nScore {} without calibration, and {} with it".format(*scores), result.summary(), sep="\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pj.UniquenessWarning)
    main(__doc__, (planted, reach, measured))
