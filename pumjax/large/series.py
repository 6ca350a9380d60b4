"""A series too long to fit at once: learn the mask from some frames, and then go through all of them in batches."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pumjax._core.arrays import added_at, concrete, on_host, take, xp
from pumjax._core.control import one_by_one, when
from pumjax._core.shapes import Array, Count, Object, Scalar
from pumjax.evidence.result import Cause, Result, Verdict
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.record import Problem
from pumjax.solvers.fit import Status
from pumjax.solvers.loop import Watch

_BATCH_PIXELS = 2**22  # On the detector. A fit of so many takes a few gigabytes.
_FEWEST, _MOST = 4, 16  # Frames in a batch. Fewer do not determine a mask, and more barely improve it.

Solver = Callable[[Problem, Estimate | None, Watch], Result]
"""Fits a problem, from a start or afresh."""


class _Batch(NamedTuple):
    """What is kept of a batch's result."""

    object: Object
    frame_residuals: Float[Array, " frame"]
    status: Count
    verdict: Count
    cause: Count | None = None
    error_estimate: Scalar | None = None
    bad_frames: Bool[Array, " frame"] | None = None


def batch_size(problem: Problem) -> int:
    """Return how many frames of a long series are fitted together."""
    return min(max(_BATCH_PIXELS // math.prod(problem.pattern_shape), _FEWEST), _MOST)


def is_long(problem: Problem) -> bool:
    """Tell whether a problem is a series that goes in batches."""
    return problem.series and problem.frames_with_object > 2 * batch_size(problem)


def solve_in_batches(problem: Problem, start: Estimate | None, learn: Solver, solve: Solver, watch: Watch) -> Result:
    """Return the result of ``learn`` on evenly spaced frames, with the objects that ``solve`` finds behind its mask.

    The watch hears how many frames are done. Those left out, after an interruption or a failed mask, stay as they
    were, which without a start is zero.
    """
    count, size = problem.frames_with_object, batch_size(problem)
    spaced = np.linspace(0, count - 1, size).round().astype(int)
    learned = on_host(learn(problem.of_frames(spaced), _part_of(start, spaced), watch.counting(0)))
    known, real = _with_known_mask(problem, learned), learned.residual.dtype
    whole: Any = np.ones(size, real)  # Stands for the residual and the error of a frame that is left out.
    left_out: list[Any] = [whole, np.int32(Status.UNFINISHED), np.int32(Verdict.FAILED)]
    left_out += [np.int32(Cause.STEPS), whole[0], np.zeros(size, bool)] * learned.judged
    before = np.zeros(problem.object_shape, learned.object.dtype) if start is None else start.object.copy()
    so_far = added_at(before, spaced, learned.object - before[spaced])

    def batch(frames: Any) -> _Batch:
        def solved() -> _Batch:
            first = _part_of(start and start._replace(mask=known.mask), frames)
            result = solve(known.of_frames(frames, with_empty=False), first, watch.counting(frames[0]))
            return _Batch(*(getattr(result, name) for name in _Batch._fields))

        unsolved = _Batch(take(so_far, frames), *left_out)
        return when((learned.verdict != np.int32(Verdict.FAILED)) & (not watch.stopped), solved, unsolved)

    # The last batch is filled up with its last frame, so that all share one program.
    order = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    return _joined(learned, one_by_one(batch, order, not concrete(learned)), count, problem)


def _part_of(start: Estimate | None, frames: Any) -> Estimate | None:
    """Frames that an earlier run left out start afresh."""
    if start is None:
        return None
    f = take(start.object, frames)
    return None if concrete(f) and not f.any(axis=(1, 2)).all() else start._replace(object=f)


def _with_known_mask(problem: Problem, learned: Result) -> Problem:
    """The fitted mask has the instrument's defects of the mask in it already, but not the frames' exposures."""
    instrument = learned.instrument
    if instrument is not None:
        stated = problem.instrument and problem.instrument.exposure
        instrument = instrument.without("mask").with_numbers({"exposure": stated, "brightness": instrument.brightness})
    exact: dict[str, Any] = {"delta": 0 * problem.delta, "soft": None, "free_modulus": False}
    return dataclasses.replace(problem, mask=learned.mask[None], design=None, instrument=instrument, **exact)


def _joined(learned: Result, batches: _Batch, count: int, problem: Problem) -> Result:
    """Return one result, whose verdict is the worst of all."""
    f, residuals = (x.reshape(-1, *x.shape[2:])[:count] for x in (batches.object, batches.frame_residuals))
    worst = xp.argmin(batches.verdict)
    worse = batches.verdict[worst] < learned.verdict
    status = learned.status
    for ending in (Status.UNFINISHED, Status.NON_FINITE):
        ended = (batches.status == ending.value).any() & (learned.verdict != Verdict.FAILED.value)
        status = xp.where(ended, np.int32(ending), status)
    if batches.cause is not None and batches.error_estimate is not None and batches.bad_frames is not None:
        # An object takes up part of the mask's error, which its own misfit then cannot show.
        error = xp.maximum(xp.sqrt(xp.mean(batches.error_estimate**2)), learned.error_estimate)
        cause, bad_frames = xp.where(worse, batches.cause[worst], learned.cause), batches.bad_frames.ravel()[:count]
        learned = dataclasses.replace(learned, cause=cause, error_estimate=error, bad_frames=bad_frames)
    exposure = problem.instrument and problem.instrument.exposure
    return dataclasses.replace(
        learned,
        object=f,
        frame_residuals=residuals,
        residual=xp.sqrt(xp.mean(residuals**2)),
        lit=None if learned.lit is None else xp.broadcast_to(learned.lit[:1], f.shape),
        status=status,
        verdict=xp.where(worse, batches.verdict[worst], learned.verdict),
        instrument=learned.instrument and learned.instrument.with_numbers({"exposure": exposure}),
        uncertainty=learned.uncertainty and learned.uncertainty.with_numbers({"exposure": None}),
    )
