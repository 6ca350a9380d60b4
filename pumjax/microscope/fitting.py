"""From a microscope's problem to its result, tile by tile."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pumjax._core.arithmetic import phasor, root, scale
from pumjax._core.arrays import in_precision, on_host, take, xp
from pumjax._core.control import stacked
from pumjax._core.shapes import Array, Scalar, Shape
from pumjax.evidence.judging import result_of
from pumjax.evidence.result import Cause, Result, Verdict
from pumjax.large.parts import mark, of_finished_parts, parts_done
from pumjax.microscope.array import calibrated
from pumjax.microscope.method import PupilPasses, tilts_on
from pumjax.microscope.slow_phase import with_slow_phase
from pumjax.microscope.tiles import Canvas, Tile, tile_of, tilts_of, windows_of
from pumjax.microscope.zernike import terms_of, wavefront
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.tilts import Tilts, beyond_its_edge
from pumjax.model.instrument import Instrument
from pumjax.problem.record import Problem
from pumjax.problem.task import Request, Task
from pumjax.solvers.fit import Fit, Status
from pumjax.solvers.fitting import Start, fit_of
from pumjax.solvers.linear.denoising import denoised_once
from pumjax.solvers.loop import Limits, run_to_end
from pumjax.solvers.watch import Watch

_EXPLAINED = 0.5  # A frame adds to the resolution if the fit explains this share of its variance.
_OF_THE_LEDS = Cause.STRAY_LIGHT, Cause.BENCH, Cause.SEARCH, Cause.BAD_FRAME, Cause.MASK_NOT_FOUND, Cause.LOOSE_BOUND

Polish = Callable[[Task, Start], Fit]
"""Another method, which goes on from the passes."""


def solve_microscope(
    problem: Problem,
    start: Estimate | None,
    request: Request,
    limits: Limits,
    judge: bool,
    watch: Watch,
    earlier: Result | None = None,
    calibrates: bool = False,
    polish: Polish | None = None,
) -> Result:
    """Fit each tile with its own pupil and angles, and join them. With several, the watch hears how many are done.

    The result has the pupil and the instrument of the middle tile, and the verdict of the worst. The tiles that an
    ``earlier`` run has finished are kept.
    """
    windows, tilts, real = windows_of(problem), tilts_of(problem), problem.delta.dtype
    limits, method = limits._replace(steps=min(limits.steps, PupilPasses().budget)), PupilPasses(calibrates)
    canvas = Canvas(np.zeros(problem.object_shape, problem.mask.dtype), np.zeros(problem.object_shape, real))
    results: list[Result] = []
    if earlier is not None and (done := parts_done(earlier)) is not None:
        start, results = None, [of_finished_parts(earlier)] * done
        for window in windows[:done]:
            place = tuple(slice(tilts.fine * part.start, tilts.fine * part.stop) for part in window)
            canvas = canvas.with_tile(place, earlier.object[place])
    pupil = functools.partial(_resampled, tilts, (start or problem).mask[0])

    def so_far(canvas: Canvas) -> Result:
        middle = results[len(windows) // 2 if len(results) > len(windows) // 2 else 0]
        joined: dict[str, Any] = {"object": canvas.object, "optics": problem.optics}
        if len(windows) > 1:
            joined |= (figures := _of_all(results)) | {"lit": canvas.weight > 0}
            if len(results) < len(windows):
                finished = len(results) * int(figures["status"] != Status.UNFINISHED)
                joined |= {"status": np.int32(Status.UNFINISHED), "reached": mark(finished, judge, figures)}
                joined["verdict"] = np.minimum(figures["verdict"], np.int32(Verdict.DOUBTFUL))
        return in_precision(with_slow_phase(dataclasses.replace(middle, **joined), tilts), real)

    for done in range(len(results), len(windows)):
        tile, inner = tile_of(problem, windows[done], pupil), watch.counting(done, own_steps=len(windows) == 1)
        result = _of_tile(method, tile, start, request, limits, judge, inner, polish)
        if done and watch.stopped:
            break
        canvas = canvas.with_tile(tile.window, result.object[tile.inside])
        mask = scale(_resampled(tilts, result.mask[0], problem.pattern_shape), tilts.outline(problem.pattern_shape) > 0)
        kept: dict[str, Any] = {"object": None, "lit": None, "mask": mask if done in (0, len(windows) // 2) else None}
        results.append(dataclasses.replace(result, **kept))
        if watch.stopped:
            break
        if len(results) < len(windows):
            watch.offer(functools.partial(so_far, canvas))
    return so_far(canvas)


def _resampled(tilts: Tilts, pupil: Array, shape: Shape) -> Array:
    """Return a pupil on the frequencies of other frames: its polynomials exactly, and the rest from the nearest."""
    pupil = xp.where(pupil == 0, beyond_its_edge(pupil), pupil)
    if pupil.shape != tuple(shape):
        terms = terms_of(tilts, pupil)
        rest = pupil * phasor(-wavefront(tilts, pupil.shape, terms))
        for axis, (old, new) in enumerate(zip(pupil.shape, shape, strict=True)):
            rest = xp.take(
                rest, np.round((np.arange(new) - new // 2) * old / new).astype(int) + old // 2, axis, mode="clip"
            )
        pupil = rest * phasor(wavefront(tilts, shape, terms))
    return xp.where(pupil == 0, 1, pupil)


def _of_tile(
    method: PupilPasses,
    tile: Tile,
    start: Estimate | None,
    request: Request,
    limits: Limits,
    judge: bool,
    watch: Watch,
    polish: Polish | None,
) -> Result:
    (task, withheld), shape = request.task(tile.problem), tile.problem.object_shape
    f = np.zeros(shape, task.mask.nominal.dtype)
    if start is not None:
        widths = [(part.start, side - part.stop) for part, side in zip(tile.inside, shape, strict=True)]
        f = xp.pad(scale(start.object[tile.window], 1 / task.units.object), widths, "edge")
    (run,) = run_to_end(method, task, [method.init(task, Estimate(f, task.mask.nominal), f.any())], limits, watch)
    before, spreads = take(run.history, run.steps - 1), None
    if method.calibrates and not watch.stopped:
        state, spreads = calibrated(task, run.state)
        (run,) = run_to_end(method, task, [state], limits, watch)
    answer = method.answer(task, on_host(run.state))
    numbers = answer.numbers or {}
    task = task.with_numbers(numbers)
    withheld = withheld and withheld._replace(model=task.model)
    fit = fit_of(run, in_precision(denoised_once(task, answer.estimate), task.real), limits.steps)
    fit = fit if polish is None else polish(task, Start(answer.estimate))

    tilts, x = tilts_on(task, {}), fit.answer.estimate
    found = {
        "instrument": task.bench.instrument.in_units(1 / task.units.data),
        "uncertainty": spreads and Instrument().with_numbers(spreads),
        "residual_before": spreads and before,
        "aberration": terms_of(tilts, x.mask[0]),
        "resolution": tile.problem.optics.wavelength / _reach(task, tilts, x),  # type: ignore[attr-defined]
        "mask_spread": None,
    }
    result = result_of(task, fit, judge, withheld)
    if result.cause is not None:
        found["cause"] = xp.where(xp.isin(result.cause, np.array(_OF_THE_LEDS)), np.int32(Cause.LEDS), result.cause)
    return dataclasses.replace(result, **found)


def _reach(task: Task, tilts: Tilts, x: Estimate) -> Scalar:
    """Return the aperture that the frames which the fit explains would fill, if they were the nearest to the axis."""
    y, seen, misfit = task.data.target, task.data.measured, task.data.misfit(task.reading(x))
    count = xp.maximum(seen.sum(axis=(1, 2), keepdims=True, dtype=y.dtype), 1)
    variation = xp.where(seen, y - (y * seen).sum(axis=(1, 2), keepdims=True) / count, 0)
    explained = (misfit**2).sum(axis=(1, 2)) < (1 - _EXPLAINED) * (variation**2).sum(axis=(1, 2))
    sines = xp.minimum(xp.sort(tilts.off_axis), abs(tilts.directions).max(axis=0).min())
    return tilts.na + take(sines, xp.maximum(explained.sum() - 1, 0))


def _of_all(results: list[Result]) -> dict[str, Any]:
    """Return the figures of several tiles."""
    names = "residual", "status", "verdict", "cause", "error_estimate", "resolution"
    each = stacked([{name: getattr(one, name) for name in names} for one in results])
    worst = jax.tree.map(lambda x: x[xp.argmin(each["verdict"])], each)
    means = {
        name: root(xp.mean(x**2))
        for name in ("residual", "error_estimate", "resolution")
        if (x := each[name]) is not None
    }
    return worst | means
