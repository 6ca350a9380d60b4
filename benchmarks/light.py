"""A gap, a bandwidth and modes, on data made in plain NumPy and on measured ones under PUMJAX_DATA."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import benches
import light_bench as bench
import numpy as np
from common import header, main, row
from series_bench import error

import pumjax as pj

SEED = int(os.environ.get("PUMJAX_SEED", 2121))  # No default was tuned on draws from this seed.
DRAWS = int(os.environ.get("PUMJAX_DRAWS", 5))
GAPS = (0.1e-3, 0.5e-3, 2e-3)
KINDS = {"nonnegative": {"constraint": pj.NonNegative(), "delta": 0.3}, "complex": {"prior": pj.Smooth()}}
COLUMNS = ("median error", "worst", "estimate", "good", "median steps", "median s")


def far_field(side: int, **light: Any) -> pj.FarField:
    """Return the lens whose period is twice this side."""
    return pj.FarField(bench.WAVELENGTH, bench.focal_length(2 * side), bench.PIXEL, bench.DETECTOR_PIXEL, **light)


def stated(scene: bench.Scene, optics: Any, **options: Any) -> pj.Problem:
    """Return the problem of a scene."""
    return pj.Problem.from_intensities(
        scene.frames, scene.design, origin="center", support=scene.support, optics=optics, **options
    )


def _draws(make: Callable[..., Any], solve: Callable[[Any], pj.Result], *labels: Any, number: str = "") -> None:
    """Print a row of `COLUMNS`, and the range of one of the instrument's numbers."""
    runs = []
    for draw in range(DRAWS):
        scene, began = make(np.random.default_rng([SEED, draw])), time.perf_counter()
        result = solve(scene)
        is_scan = isinstance(scene, bench.BeamScan)
        wrong = bench.scan_error(result.object, scene) if is_scan else error(result.object, scene.truth, False)
        fit = result.error_estimate, result.verdict == pj.Verdict.GOOD, result.iterations, time.perf_counter() - began
        runs.append((wrong, *fit, result.instrument.numbers.get(number, np.nan) if number else 0))
    errors, estimates, good, steps, seconds, numbers = np.array(runs, float).T
    shares = (f"{x:.2%}" for x in (np.median(errors), errors.max(), np.median(estimates)))
    found = [f"{numbers.min():.3f} to {numbers.max():.3f}"] * bool(number)
    row(*labels, *shares, f"{good.sum():.0f} of {DRAWS}", int(np.median(steps)), np.median(seconds), *found)


def _gaps(gaps: tuple[float, ...], mask_first: bool, told: float = 1, number: str = "") -> None:
    fit = pj.calibrate if number else pj.solve
    for kind, options in KINDS.items():
        for gap in gaps:
            optics = far_field(72, gap=told * gap or None, mask_first=mask_first)
            _draws(
                lambda rng, k=kind, g=gap: bench.gap_in_far_field(rng, k, g, KINDS[k].get("delta", 0), mask_first),
                lambda scene, o=optics, k=options: fit(stated(scene, o, **k)),
                *(kind, 1e3 * gap, *[told] * bool(number)),
                number=number,
            )


def gap() -> None:
    """one far-field frame of 48x48 pixels before a 72x72 mask: non-negative at delta 0.3, or complex at delta 0"""
    header("object", "gap (mm)", *COLUMNS)
    _gaps((0, *GAPS), False)


def order() -> None:
    """the same with the mask first"""
    header("object", "gap (mm)", *COLUMNS)
    _gaps(GAPS, True)


def near() -> None:
    """four SLM frames at 6 mm of a smooth complex object, simulated four times finer"""
    header("gap (mm)", *COLUMNS)
    for gap in (0, 0.5e-3, 2e-3):
        optics = pj.NearField(bench.WAVELENGTH, 6e-3, bench.PIXEL, pixelated=True, gap=gap or None)
        _draws(
            lambda rng, g=gap: bench.gap_in_near_field(rng, g, 6e-3),
            lambda scene, o=optics: pj.solve(stated(scene, o)),
            1e3 * gap,
        )


def wrong() -> None:
    """calibrate, from a gap that is stated 30% wrong"""
    header("object", "gap (mm)", "stated over true", *COLUMNS, "factor found")
    _gaps(GAPS[::2], False, 1.3, "gap")
    _gaps(GAPS[1:2], False, 0.7, "gap")


def beads() -> None:
    """refocus on the measured beads, from fields that are 2 mm off"""
    path = Path(os.environ["PUMJAX_DATA"]) / "measured/beads.npz"
    file, optics = np.load(path), pj.NearField(distance=0.0, **benches.BEADS)
    header("field", "put off by (mm)", "found (mm)")
    for off in (-2e-3, 0, 2e-3):
        moved = bench.across(np.pad(file["reference"], 64, "symmetric"), off, optics.pixel, optics.wavelength)
        row("the authors' reference", 1e3 * off, 1e3 * pj.sharpest_plane(moved[64:-64, 64:-64], optics))
    for off in (-2e-3, 0, 2e-3):
        optics = pj.NearField(distance=file["distances"][::2] - off, **benches.BEADS)
        result = pj.solve(pj.Problem.from_intensities(file["frames"][::2], None, origin="center", optics=optics))
        row("solved with all distances wrong", 1e3 * off, 1e3 * float(pj.refocus(result).refocused))


def bandwidth() -> None:
    """one far-field frame of a non-negative 64x64 picture at delta 0.3"""
    header("width", "stated", *COLUMNS)
    for width, told in ((0.01, False), (0.01, True), (0.02, False), (0.02, True), (0.04, True)):
        optics = far_field(64, bandwidth=width * bench.WAVELENGTH if told else None)
        _draws(
            lambda rng, w=width: bench.broadband(rng, w),
            lambda scene, o=optics: pj.solve(stated(scene, o, **KINDS["nonnegative"])),
            *(f"{width:.0%}", told),
        )


def wide() -> None:
    """the same with spectra that are too wide, for at most 1000 steps"""
    header("width", *COLUMNS)
    for width in (0.06, 0.1):
        optics = far_field(64, bandwidth=width * bench.WAVELENGTH)
        _draws(
            lambda rng, w=width: bench.broadband(rng, w),
            lambda scene, o=optics: pj.solve(stated(scene, o, **KINDS["nonnegative"]), max_steps=1000),
            f"{width:.0%}",
        )


def width() -> None:
    """calibrate on that bench, with a width of 1% stated"""
    optics = far_field(64, bandwidth=0.01 * bench.WAVELENGTH)
    header("true width", "true blur", "width found", "blur found", "error", "verdict")
    for draw, (true, blur) in enumerate(((0.015, 0), (0.003, 0.4), (0.015, 0.4))):
        scene = bench.broadband(np.random.default_rng([SEED, draw]), true, blur=blur)
        result = pj.calibrate(stated(scene, optics, **KINDS["nonnegative"]))
        found = [float(result.instrument.numbers.get(*one)) for one in (("bandwidth", 1), ("blur", 0))]
        wrong = error(result.object, scene.truth, False)
        row(
            f"{true:.1%}",
            blur,
            f"{0.01 * found[0]:.2%}",
            found[1],
            f"{wrong:.2%}",
            pj.Verdict(int(result.verdict)).name,
        )


def modes() -> None:
    """400 far-field frames of 64x64 and 1e6 photons, with 30% of the light in two further modes"""

    def solved(scan: bench.BeamScan, count: int) -> pj.Result:
        options = {"origin": "center", "object_shifts": scan.shifts, "free_modulus": True, "delta": 1, "modes": count}
        return pj.solve(pj.Problem.from_intensities(scan.frames, scan.guess, **options))

    header("modes", *COLUMNS)
    for count in (1, 3):
        _draws(lambda rng: bench.beam_scan(rng, (0.7, 0.2, 0.1)), lambda scan, c=count: solved(scan, c), count)


def xray() -> None:
    """calibrate on the measured X-ray scan"""
    path = Path(os.environ["PUMJAX_DATA"]) / "formats/PETRAIII_P25_Near_Field_Ptycho.cxi"
    header("modes", "residual", "withheld", "shares", "s, with compilation")
    for count in (1, 3):
        began = time.perf_counter()
        result = pj.calibrate(pj.io.Setup(path, focus_distance=3.65e-3, modes=count).load()[0])
        shares = ", ".join(f"{x:.1%}" for x in ([1] if count == 1 else result.mode_shares))
        row(count, f"{result.residual:.4f}", f"{result.free_residual:.4f}", shares, time.perf_counter() - began)


if __name__ == "__main__":
    main(__doc__, (gap, order, near, wrong, beads, bandwidth, wide, width, modes, xray))
