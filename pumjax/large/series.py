"""A series too long to fit at once: learn the mask from some frames, and then go through all of them in batches."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from pumjax._core.arrays import added_at, concrete, first_of, on_host, take, xp
from pumjax._core.control import stacked, when
from pumjax._core.shapes import Array, Count, Object
from pumjax.evidence.pixels import continued
from pumjax.evidence.result import Cause, Result, Verdict
from pumjax.evidence.verdict import too_dim
from pumjax.large.parts import Solver, mark, of_finished_parts, parts_done
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.record import Problem
from pumjax.solvers.fit import Status
from pumjax.solvers.watch import Watch

_BATCH_PIXELS = 2**22  # On the detector. A fit of so many takes a few gigabytes.
_FEWEST, _MOST = 4, 16  # Frames in a batch. Fewer do not determine a mask, and more barely improve it.
_OF_EACH_FRAME = "object", "frame_residuals", "frame_errors", "bad_frames"


class _Batch(NamedTuple):
    """What is kept of a batch's result."""

    object: Object
    frame_residuals: Float[Array, " frame"]
    status: Count
    verdict: Count
    cause: Count | None = None
    frame_errors: Float[Array, " frame"] | None = None
    bad_frames: Bool[Array, " frame"] | None = None


def batch_size(problem: Problem) -> int:
    """Return how many frames of a long series are fitted together."""
    return min(max(_BATCH_PIXELS // math.prod(problem.pattern_shape), _FEWEST), _MOST)


def is_long(problem: Problem) -> bool:
    """Tell whether a problem is a series that goes in batches."""
    return problem.series and problem.frames_with_object > 2 * batch_size(problem)


def solve_in_batches(
    problem: Problem, start: Estimate | None, learn: Solver, solve: Solver, watch: Watch, earlier: Result | None = None
) -> Result:
    """Return the result of ``learn`` on evenly spaced frames, with the objects that ``solve`` finds behind its mask.

    The watch hears how many frames are done. Those left out, after an interruption or a failed mask, stay as they
    were, which without a start is zero. The mask and the batches that an ``earlier`` run has finished are kept.
    """
    count, size = problem.frames_with_object, batch_size(problem)
    spaced = np.linspace(0, count - 1, size).round().astype(int)
    # The last batch is filled up with its last frame, so that all share one program.
    order = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    objects = np.zeros(problem.object_shape, problem.mask.dtype) if start is None else start.object.copy()

    def with_spaced(learned: Result) -> Object:
        return added_at(objects, spaced, learned.object - objects[spaced])

    def so_far(learned: Result, objects: Object, batches: list[_Batch]) -> Result:
        left_out = [_left_out(learned, take(objects, frames)) for frames in order[len(batches) :]]
        result = _joined(problem, learned, stacked(batches + left_out))
        if not left_out or learned.status == Status.UNFINISHED or learned.verdict == Verdict.FAILED:
            return result
        figures = _worst_of(learned, stacked(batches or [_as_batch(learned)])) | {
            "error_estimate": learned.error_estimate
        }
        return dataclasses.replace(result, reached=mark(len(batches), learned.judged, figures))

    if earlier is None or (done := parts_done(earlier)) is None:
        learning = watch.counting(0, kept=lambda learned: so_far(learned, with_spaced(learned), []))
        learned, batches = on_host(learn(problem.of_frames(spaced), _part_of(start, spaced), learning)), list[_Batch]()
        objects = with_spaced(learned)
    else:
        learned = of_finished_parts(earlier)
        batches = [_as_batch(learned, frames) for frames in order[:done]]
    known, has_mask = _with_known_mask(problem, learned), learned.verdict != np.int32(Verdict.FAILED)

    def solved(frames: Any) -> _Batch:
        first = _part_of(start and start._replace(mask=known.mask), frames)
        return _as_batch(solve(known.of_frames(frames, with_empty=False), first, watch.counting(frames[0])))

    if not concrete(learned):
        return _joined(
            problem,
            learned,
            lax.map(
                lambda frames: when(has_mask, lambda: solved(frames), _left_out(learned, take(objects, frames))), order
            ),
        )
    while has_mask and len(batches) < len(order) and not watch.stopped:
        batch = on_host(solved(order[len(batches)]))
        batches += [batch] * bool(batch.status != Status.UNFINISHED)
        if len(batches) < len(order):
            watch.offer(functools.partial(so_far, learned, objects, batches))
    return so_far(learned, objects, batches)


def _part_of(start: Estimate | None, frames: Any) -> Estimate | None:
    """Frames that an earlier run left out start afresh."""
    if start is None:
        return None
    f = take(start.object, frames)
    return None if concrete(f) and not f.any(axis=(1, 2)).all() else start._replace(object=f)


def _as_batch(result: Result, frames: Any = slice(None)) -> _Batch:
    own = {name: take(getattr(result, name), frames) for name in _OF_EACH_FRAME}
    return _Batch(status=result.status, verdict=result.verdict, cause=result.cause, **own)


def _left_out(learned: Result, f: Object) -> _Batch:
    """Return a batch that was not fitted. 1 stands for the residual and the error of its frames."""
    whole = np.ones(len(f), learned.residual.dtype)
    if not learned.judged:
        return _Batch(f, whole, np.int32(Status.UNFINISHED), np.int32(Verdict.UNJUDGED))
    return _Batch(
        f, whole, np.int32(Status.UNFINISHED), np.int32(Verdict.FAILED), np.int32(Cause.STEPS), whole, whole < 0
    )


def _with_known_mask(problem: Problem, learned: Result) -> Problem:
    """The fitted mask has the instrument's defects of the mask in it already, but not the frames' exposures."""
    instrument = learned.instrument
    if instrument is not None:
        stated = problem.instrument and problem.instrument.exposure
        instrument = instrument.without("mask").with_numbers({"exposure": stated, "brightness": instrument.brightness})
    exact: dict[str, Any] = {"delta": 0 * problem.delta, "soft": None, "free_modulus": False}
    problem = continued(problem, learned)
    if problem.optics.pixelated is None:
        exact["optics"] = dataclasses.replace(problem.optics, pixelated=False)  # type: ignore[type-var]
    return dataclasses.replace(problem, mask=learned.mask[None], design=None, instrument=instrument, **exact)


def _worst_of(learned: Result, batches: _Batch) -> dict[str, Any]:
    """Return the status, the verdict and the cause of the mask's fit and these batches together."""
    worst, has_mask = xp.argmin(batches.verdict), learned.verdict != Verdict.FAILED.value
    endings = Status.NON_FINITE, Status.UNFINISHED, Status.OUT_OF_STEPS
    status = first_of(*(((batches.status == x.value).any() & has_mask, x) for x in endings), (np.True_, learned.status))
    is_worse = batches.verdict[worst] < learned.verdict
    cause = None if batches.cause is None else xp.where(is_worse, batches.cause[worst], learned.cause)
    return {"status": status, "verdict": xp.where(is_worse, batches.verdict[worst], learned.verdict), "cause": cause}


def _joined(problem: Problem, learned: Result, batches: _Batch) -> Result:
    """Return one result of all batches."""
    f, residuals, errors, bad = (
        None if (x := getattr(batches, name)) is None else x.reshape(-1, *x.shape[2:])[: problem.frames_with_object]
        for name in _OF_EACH_FRAME
    )
    assert f is not None and residuals is not None
    fields = _worst_of(learned, batches) | {"object": f, "frame_residuals": residuals}
    if errors is not None:
        # An object takes up part of the mask's error, which its own misfit then cannot show.
        errors = xp.maximum(errors, learned.error_estimate)
        was_fitted = (batches.status != Status.UNFINISHED.value).repeat(batches.object.shape[1])[: len(f)]
        fields |= {"frame_errors": errors, "bad_frames": bad | (too_dim(errors) & was_fitted)}
        fields["error_estimate"] = xp.sqrt(xp.mean(errors**2))
    exposure = problem.instrument and problem.instrument.exposure
    return dataclasses.replace(
        learned,
        **fields,
        residual=xp.sqrt(xp.mean(residuals**2)),
        lit=None if learned.lit is None else xp.broadcast_to(learned.lit[:1], f.shape),
        instrument=learned.instrument and learned.instrument.with_numbers({"exposure": exposure}),
        uncertainty=learned.uncertainty and learned.uncertainty.with_numbers({"exposure": None}),
    )
