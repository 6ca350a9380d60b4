"""The verdict and the error estimate on mixed draws. PUMJAX_DRAWS sets their number (1,000)."""

import os
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import benches
import defects
import jax
import numpy as np
import numpy_bench as bench
import pandas as pd
from common import CLASSES, header, main, row
from scipy import ndimage

import pumjax as pj

SEED = 1226  # No limit was set on draws from this seed.
SIDE = 48
_PICTURES = ("camera", "phantom", "astronaut", "coins", "text", "brick")
_DEFECTS = {"background": 0.3, "blur": 0.5, "defocus": 1.0, "distance": 0.02, "center": 1.0}  # The largest of each.


class Draw(NamedTuple):
    """A problem, its truth, and what is wrong with it."""

    problem: pj.Problem
    truth: np.ndarray
    trouble: str = ""
    method: str = "joint"


def _object(rng: np.random.Generator, is_complex: bool) -> np.ndarray:
    shape, kind = (SIDE, SIDE), rng.choice(["picture", "picture", "sparse", "binary"])
    f = benches.picture(rng.choice(_PICTURES), SIDE)
    if kind == "sparse":
        f, count = np.zeros(shape), int(10 ** rng.uniform(0.7, 2.5))
        f.flat[rng.choice(f.size, count, False)] = rng.uniform(0.3, 1, count)
    elif kind == "binary":
        f = 1.0 * (ndimage.gaussian_filter(rng.normal(size=shape), rng.uniform(0, 3)) > 0)
    return f * (bench.phases(rng, shape) if rng.random() < 0.5 else bench.smooth_object(rng, SIDE)) if is_complex else f


def _photons(rng: np.random.Generator) -> float:
    return 0 if rng.random() < 0.15 else 10 ** rng.uniform(1.5, 5)


def _even(rng: np.random.Generator, is_complex: bool, delta: float, told: Any, trouble: str = "", **more: Any) -> Draw:
    truth = _object(rng, is_complex)
    return Draw(
        benches.ideal(rng, truth, rng.uniform(-delta, delta, truth.shape), told, _photons(rng), **more), truth, trouble
    )


def _true_delta(rng: np.random.Generator) -> Draw:
    delta = min(rng.uniform(0, 1.1), 1)
    return _even(rng, rng.random() < 0.5, delta, delta)


def _weak_mask(rng: np.random.Generator) -> Draw:
    """Smooth masks and narrow ranges of phase, from pumjax's own simulator, and at times the paper's method."""
    kind = rng.choice(["nonnegative", *CLASSES])
    problem, truth = pj.simulate.measure(
        jax.random.key(rng.integers(2**31)),
        benches.picture(rng.choice(_PICTURES), SIDE),
        constraint=CLASSES[kind],
        mask=str(rng.choice(["high", "low"])),
        delta=rng.uniform(0.05, 0.49 if kind == "real" else 0.95),
        gamma=rng.choice([1, rng.uniform(0.15, 1)]),
        noise=rng.choice([0, 0, 0.02, 0.05, 0.1, 0.2]),
    )
    return Draw(problem, np.asarray(truth.object), method="drer" if rng.random() < 0.25 else "joint")


def _wrong_delta(rng: np.random.Generator) -> Draw:
    delta = rng.uniform(0.1, 0.6)
    told = min(delta * 2 ** rng.uniform(-1.5, 1.5), 1)
    return _even(rng, rng.random() < 0.5, delta, told, "delta too small" * (told < delta))


def _no_bound(rng: np.random.Generator) -> Draw:
    truth, law = _object(rng, rng.random() < 0.5), rng.choice(["even", "gaussian", "heavy", "smooth", "dead"])
    errors = bench.mask_errors(rng, truth.shape, law, rng.uniform(0, 0.35))
    return Draw(benches.ideal(rng, truth, errors, "auto", _photons(rng)), truth)


def _prior(rng: np.random.Generator) -> Draw:
    if rng.random() < 0.6:
        delta = rng.uniform(0, 0.6)
        return _even(rng, False, delta, delta, prior=pj.Smooth())
    truth, delta = bench.smooth_object(rng, SIDE, grain=rng.uniform(1, 5)), rng.choice([0, rng.uniform(0, 0.3)])
    errors = rng.uniform(-delta, delta, truth.shape)
    return Draw(benches.ideal(rng, truth, errors, delta, _photons(rng), prior=pj.Smooth()), truth)


def _optics(rng: np.random.Generator) -> Draw:
    if rng.random() < 0.4:
        return Draw(*benches.plate(rng, rng.uniform(60, 90), rng.choice(_PICTURES[:3]), 24, 96))
    return Draw(*benches.slm(rng, detector=48, side=24, distance=rng.uniform(3e-3, 5e-3)))


def _read_noise(rng: np.random.Generator) -> Draw:
    y, masks, truth = benches.dim(rng, 10 ** rng.uniform(0, 2), 32)
    return Draw(pj.Problem.from_intensities(y, masks, origin="corner"), truth)


def _scan(rng: np.random.Generator) -> Draw:
    return Draw(*benches.moved_plate(rng, rng.uniform(0.05, 0.7), 4, _photons(rng), side=32, span=8))


def _untold(rng: np.random.Generator) -> Draw:
    size = 10 ** rng.uniform(-1.3, 0)
    if rng.random() < 0.3:
        planted = [{"phase_depth": 1 - 0.3 * size}, {"crosstalk": 0.25 + 0.3 * size}][rng.integers(2)]
        return Draw(*defects.slm(rng, planted, SIDE)[:2], "defect")
    name = rng.choice(list(_DEFECTS))
    value = _DEFECTS[name] * (size**0.25 if name == "blur" else size)  # Whole pixels barely feel a small blur.
    planted = {name: 1 + value if name == "distance" else (value, 0) if name == "center" else value}
    return Draw(*defects.plate(rng, planted, SIDE, rng.choice(_PICTURES[:3]))[:2], "defect")


FAMILIES = {
    "true delta": (_true_delta, 0.15),
    "weak mask": (_weak_mask, 0.15),
    "wrong delta": (_wrong_delta, 0.125),
    "no bound": (_no_bound, 0.1),
    "prior": (_prior, 0.1),
    "physical optics": (_optics, 0.1),
    "scan": (_scan, 0.1),
    "read noise": (_read_noise, 0.05),
    "untold defect": (_untold, 0.125),
}


def solved(seed: int, count: int) -> Iterator[tuple[str, Draw, pj.Result]]:
    """Yield each draw with its family and its result."""
    for index in range(count):
        rng = np.random.default_rng([seed, index])
        family = str(rng.choice(list(FAMILIES), p=[share for _, share in FAMILIES.values()]))
        draw = FAMILIES[family][0](rng)
        yield family, draw, pj.solve(draw.problem, draw.method)


def mixed() -> None:
    """default settings, objects of side 24 to 48"""
    rows = []
    for family, draw, result in solved(SEED, int(os.environ.get("PUMJAX_DRAWS", 1000))):
        error, cause = float(pj.relative_error(result.object, draw.truth)), pj.Cause(int(result.cause)).name.lower()
        rows.append((family, draw.trouble, error, int(result.verdict), cause, float(result.error_estimate)))
    table = pd.DataFrame(rows, columns=["family", "trouble", "error", "verdict", "cause", "estimate"])
    header("family", "draws", "over 30%: good", "under 10%: good", "good, over 1e-3: estimate within a factor of 2")
    for family, runs in [*table.groupby("family"), ("all", table)]:
        good, close = runs.verdict == pj.Verdict.GOOD, abs(np.log2(runs.estimate / runs.error)) < 1
        counts = (good[runs.error > 0.3], good[runs.error < 0.1], close[good & (runs.error > 1e-3)])
        row(family, len(runs), *(f"{holds.sum()} of {len(holds)}" for holds in counts))
    header("planted", "causes named, where the verdict is not good")
    for trouble, runs in table[table.verdict != pj.Verdict.GOOD].groupby("trouble"):
        row(trouble or "neither", ", ".join(f"{name} {count}" for name, count in runs.cause.value_counts().items()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__doc__, (mixed,))
