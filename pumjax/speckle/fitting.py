"""From a speckle problem to its result. A series goes frame by frame, and its maps go to a file if they are large."""

import contextlib
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from pumjax._core.arithmetic import phasor, root, scale
from pumjax._core.arrays import concrete, in_precision, on_host, take, xp
from pumjax._core.control import stacked
from pumjax._core.large_stacks import growing
from pumjax._core.random import branch, uniform
from pumjax._core.shapes import Array, Count, Object, Scalar
from pumjax.evidence.result import Cause, Result, Verdict
from pumjax.evidence.verdict import too_dim
from pumjax.large.parts import mark, parts_done
from pumjax.problem.record import Problem
from pumjax.problem.task import Request
from pumjax.solvers.fit import Status
from pumjax.solvers.fitting import fit_of
from pumjax.solvers.loop import Limits, run_to_end
from pumjax.solvers.watch import Watch
from pumjax.speckle.error import Trust, trust_in
from pumjax.speckle.filters import moved, slope
from pumjax.speckle.integration import phase_of
from pumjax.speckle.leftover import leftover_of
from pumjax.speckle.method import Rays, finest_period
from pumjax.speckle.pairs import Pairs, Stack, cleaned, window_radius
from pumjax.speckle.rays import contrasts_of, linearised

_SPARSE = 3  # Each third pixel gives the median slope as well as all do.
_OF_THE_VERDICT = [
    "whiteness",
    "error_estimate",
    "phase_rms_error",
    "phase_error",
    "cause",
    "frame_errors",
    "bad_frames",
]
_LEFT_OUT: dict[str, Any] = {
    "status": np.int32(Status.UNFINISHED),
    "verdict": np.int32(Verdict.FAILED),
    "cause": np.int32(Cause.STEPS),
}


class _Maps(NamedTuple):
    """Of one object."""

    object: Object
    phase: Float[Array, "y x"]
    dark_field: Float[Array, "y x"]
    phase_error: Float[Array, "y x"]
    lit: Bool[Array, "y x"]


class _Figures(NamedTuple):
    """Of its fit. They have the names of `Result`."""

    residual: Scalar
    free_residual: Scalar
    iterations: Count
    status: Count
    history: Float[Array, " step"]
    finest_period: Scalar
    whiteness: Scalar
    error_estimate: Scalar
    phase_rms_error: Scalar
    verdict: Count
    cause: Count


def solve_by_rays(
    problem: Problem,
    start: Object | None,
    request: Request,
    limits: Limits,
    judge: bool,
    watch: Watch,
    earlier: Result | None = None,
) -> Result:
    """Fit one phase to all pairs of frames, or in a series one to each frame."""
    count, real = problem.frames_with_object, problem.delta.dtype
    limits = limits._replace(steps=min(limits.steps, Rays().budget))
    empty_light = _light(problem, np.arange(count, len(problem.magnitudes)))
    optics, radius = problem.bench.true_optics(), window_radius(empty_light[0][0])
    empties = cleaned(radius, *empty_light)
    reach = optics.wavelength / optics.pixel * optics.distance[0] / optics.pixel / math.tau  # type: ignore[attr-defined]
    lead = None if optics.gap is None or optics.mask_first else optics.gap / optics.distance[0]  # type: ignore[attr-defined]

    def fitted(frames: Any, start: Object | None, watch: Watch) -> tuple[_Maps, _Figures]:
        light, valid = _light(problem, frames)
        drawn = (
            None if request.holdout is None else uniform(branch(request.seed, 0), light.shape, real) < request.holdout
        )
        pairs = Pairs(cleaned(radius, light, valid), empties, reach.astype(real), lead, radius)
        return in_precision(_fitted(problem, pairs, drawn, start, limits, judge, watch), real)

    def result_with(maps: _Maps, figures: _Figures, **of_series: Any) -> Result:
        result = Result(
            **maps._asdict(),
            **figures._asdict(),
            **of_series,
            mask=problem.mask,
            pressed=np.zeros((), real),
            start_residuals=figures.residual[None],
            disagreement=None,
            ambiguities=("phase", "drift"),
        )
        unknown = ["free_residual"] * (request.holdout is None)
        unknown += _OF_THE_VERDICT * (not judge)
        return dataclasses.replace(result, **dict.fromkeys(unknown))  # type: ignore[arg-type]

    def of_series(maps: _Maps, finished: _Figures) -> Result:
        """The frames after the finished ones are not ``lit``, and 1 stands for their residual and their error."""
        figures, done = _of_all(finished), len(finished.residual)
        residuals, errors, dim = (
            xp.pad(x, (0, count - done), constant_values=x.dtype.kind == "f")
            for x in (finished.residual, finished.error_estimate, too_dim(finished.error_estimate))
        )
        reached = None if done == count else mark(done, judge, figures._asdict())
        figures = figures if done == count else figures._replace(**_LEFT_OUT)
        return result_with(
            maps, figures, frame_residuals=residuals, frame_errors=errors, bad_frames=dim, reached=reached
        )

    if not problem.series:
        return result_with(*fitted(np.arange(count), start, watch.counting(0, own_steps=True)))
    if not concrete(problem, start):
        return of_series(*lax.map(lambda frame: fitted(frame[None], take(start, frame), Watch()), np.arange(count)))
    return of_series(*_frame_by_frame(count, fitted, start, watch.keeping(lambda so_far: of_series(*so_far)), earlier))


def _light(problem: Problem, frames: Any) -> tuple[Float[Array, "frame y x"], Bool[Array, "frame y x"]]:
    """Return some frames as the camera took them, less any background, and their measured pixels."""
    stored, background = problem.magnitudes, problem.bench.instrument.background
    magnitudes = stored.of_frames(frames).magnitudes() if hasattr(stored, "of_frames") else take(stored, frames)
    light = xp.fft.fftshift(magnitudes, (1, 2)) ** 2
    valid = (
        np.ones(light.shape, bool) if problem.valid is None else xp.fft.fftshift(take(problem.valid, frames), (1, 2))
    )
    return light if background is None else light - background, valid


def _fitted(
    problem: Problem, whole: Pairs, drawn: Array | None, start: Object | None, limits: Limits, judge: bool, watch: Watch
) -> tuple[_Maps, _Figures]:
    def only(pixels: Array) -> Pairs:
        frames: Stack = whole.frames._replace(seen=on_host(whole.frames.seen) & pixels)
        return dataclasses.replace(whole, frames=frames)

    pairs, method = whole if drawn is None else only(~drawn), Rays()
    first = np.zeros(pairs.shape, pairs.real) if start is None else phase_of(start)
    (run,) = run_to_end(method, pairs, [method.init(pairs, first, np.False_)], limits, watch)
    state, fit = run.state, fit_of(run, run.state, limits.steps)
    contrasts = contrasts_of(pairs, state.phase, state.drifts)
    left = on_host(leftover_of(pairs, state.phase, contrasts))
    last = linearised(pairs.radius, contrasts, pairs.reach)
    free = residual = on_host(last.residual)
    if drawn is not None:
        free = on_host(
            linearised(pairs.radius, contrasts_of(only(drawn), state.phase, state.drifts), pairs.reach).residual
        )
    trust = trust_in(pairs, state, last.slopes, left, fit.status) if judge else Trust.unjudged(state.phase, fit.status)

    # The rays that a drift seems to bend have gone straight, so their pixels lie elsewhere.
    slopes = xp.stack([xp.median(slope(state.phase, axis)[::_SPARSE, ::_SPARSE]) for axis in (0, 1)])
    drift, phase = on_host(pairs.reach) * slopes, state.phase
    phase, (passed, dark_field, errors) = (
        moved(phase, drift, True),
        (moved(x, drift) for x in (*left[:2], trust.phase_error)),
    )
    f = phasor(phase)
    if not problem.constraint.fixes_modulus:
        exposure = on_host(pairs.frames.mean) / on_host(pairs.empties.mean) * problem.empty.amplitude**2  # type: ignore[union-attr]
        f = scale(f, root(exposure * passed))
    maps = _Maps(f, phase, dark_field, errors, moved(left.lit.astype(pairs.real), drift) > 0.5)
    period = finest_period(pairs.shape, state.smoothing)
    return maps, _Figures(residual, free, fit.steps, fit.status, fit.history, period, left.whiteness, *trust[1:])


def _frame_by_frame(
    count: int, fitted: Any, start: Object | None, watch: Watch, earlier: Result | None
) -> tuple[_Maps, _Figures]:
    """Return the maps of all frames, and the figures of the finished ones. The watch hears how many those are."""
    done, figures = parts_done(earlier) or 0, list[_Figures]()

    def of_frame(frame: int) -> tuple[_Maps, _Figures]:
        if earlier is None or frame >= done:
            return fitted(np.array([frame]), None if done else take(start, frame), Watch())
        own = _Figures(*((earlier.reached or {})[name] for name in _Figures._fields))
        own = own._replace(residual=take(earlier.frame_residuals, frame))
        own = own._replace(error_estimate=take(earlier.frame_errors, frame)) if earlier.judged else own
        arrays = (getattr(earlier, name) for name in _Maps._fields)
        return _Maps(*(0 * take(earlier.phase, frame) if x is None else x[frame] for x in arrays)), own

    def so_far() -> tuple[_Maps, _Figures]:
        return _Maps(*(pixels[name] for name in _Maps._fields)), stacked(figures)

    with contextlib.ExitStack() as files:
        for frame in range(count):
            maps, own = of_frame(frame)
            record = np.array(np.rec.fromarrays(maps, names=_Maps._fields))  # type: ignore[call-overload]
            if not frame:
                pixels, put = files.enter_context(growing((count, *record.shape), record.dtype))
            put(frame, record)
            figures.append(own)
            if frame >= done:
                watch.report(frame + 1, own.residual)
            if done <= frame < count - 1:
                watch.offer(so_far)
            if watch.stopped:
                break
    return so_far()


def _of_all(each: _Figures) -> _Figures:
    """Return the figures of a series: those of its worst frame, with the root mean square of the residuals."""
    worst = xp.argmax(xp.where(each.verdict == each.verdict.min(), xp.nan_to_num(each.error_estimate), -1))
    figures = jax.tree.map(lambda x: x[worst], each)
    residual, free = (root(xp.mean(x**2)) for x in (each.residual, each.free_residual))
    return figures._replace(residual=residual, free_residual=free)
