"""The wave model of a speckle bench. It refines a fit by rays, and gains at edges in coherent light."""

import dataclasses
from collections.abc import Callable

import numpy as np

from pumjax._core.arithmetic import root
from pumjax._core.arrays import concrete, first_of, on_host, stop_gradient, xp
from pumjax.evidence.result import Cause, Result, Verdict
from pumjax.evidence.verdict import MOST_ERROR
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.inputs.masks import first_plate
from pumjax.problem.record import Problem
from pumjax.speckle.filters import less_plane
from pumjax.speckle.integration import phase_of

WITHHELD, TRIAL_STEPS = 0.05, 200  # The share of pixels that judge the waves, and the steps in which they must gain.
_CLEAR_GAIN = 0.8  # Of the rays' residual. With less gain, waves spoil more phases than they mend.
_LEAST_SPREAD = 5  # In pixels. Narrower fringes lie within a grain of the speckle, and waves then never gained.
_MOST_PIXELS = 2**18  # Waves take a quarter of a minute for so many.
_LEAST_ERROR = 0.2  # Of the rays. Waves mend edges, and do not polish a phase that is nearly right.
_MARGIN = 12  # Pixels around the view, from which light reaches it.


def may_gain(problem: Problem, rays: Result) -> bool:
    """Tell whether waves are worth a trial: the rays leave fringes or lost speckle, and no good phase."""
    if not (concrete(problem, rays) and rays.judged) or problem.series or problem.magnitudes.size > 2 * _MOST_PIXELS:
        return False
    leaves_fringes = rays.verdict == Verdict.DOUBTFUL and rays.cause in (Cause.FINE_DETAIL, Cause.SPECKLE_LOST)
    return leaves_fringes and (rays.error_estimate or 0) > _LEAST_ERROR and problem.optics.spread.min() >= _LEAST_SPREAD  # type: ignore[attr-defined]


def gains(rays: Result, waves: Result) -> bool:
    """Tell whether waves predict their withheld pixels clearly better than rays fit the frames."""
    return (
        waves.free_residual is not None and concrete(waves) and bool(waves.free_residual < _CLEAR_GAIN * rays.residual)
    )


def by_waves(problem: Problem, rays: Result, fit: Callable[[Problem, Estimate], Result]) -> Result:
    """Return what ``fit`` makes of the same bench with a margin, from the answer of the rays.

    The waves' own estimate misses a plate that imitates the sample. So the error is the rays', with the whole change.
    """
    rays, inside = stop_gradient(rays), (..., slice(_MARGIN, -_MARGIN), slice(_MARGIN, -_MARGIN))
    widths = [(0, 0)] * problem.series + [(_MARGIN, _MARGIN)] * 2
    first = xp.pad(abs(rays.object), widths, "edge") * xp.exp(
        1j * xp.pad(rays.phase, widths, "reflect", reflect_type="odd")
    )

    wide = _with_plates(problem, first.shape[-2:])
    waves = fit(wide, Estimate(first.astype(wide.mask.dtype), wide.mask))
    f = waves.object[inside]
    change = phase_of(f * rays.object.conj())
    own = {name: getattr(waves, name) for name in ("residual", "iterations", "status", "history", "free_residual")}
    own |= {name: getattr(waves, name) for name in ("instrument", "uncertainty", "residual_before", "held_fixed")}
    result = dataclasses.replace(rays, object=f, phase=rays.phase + change, finest_period=waves.finest_period, **own)
    if rays.phase_error is None or rays.phase_rms_error is None:
        return result
    errors = xp.hypot(rays.phase_error, less_plane(stop_gradient(change)))
    radians = root(xp.mean(errors**2))
    error = rays.error_estimate * radians / rays.phase_rms_error
    is_spoiled = (rays.verdict == Verdict.GOOD) & ~(error < MOST_ERROR)
    verdict = first_of((is_spoiled, Verdict.DOUBTFUL), (np.True_, rays.verdict))
    return dataclasses.replace(
        result, phase_error=errors, phase_rms_error=radians, error_estimate=error, verdict=verdict
    )


def _with_plates(problem: Problem, sides: tuple[int, ...]) -> Problem:
    """Return the problem of plates with these sides, first guessed from the empty frames."""
    rows = [slice(frame, frame + 1) for frame in range(problem.frames_with_object, len(problem.magnitudes))]
    seen = [(problem.magnitudes[row], None if problem.valid is None else problem.valid[row]) for row in rows]
    plates = xp.concatenate([first_plate(y, valid, problem.optics, sides, True) for y, valid in seen])
    wide = dataclasses.replace(problem, mask=plates.astype(problem.mask.dtype), design=None, speckle=False)
    return on_host(wide.with_instrument(problem.instrument))
