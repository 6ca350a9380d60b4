"""`solve`: from a problem and a method to a fit, and from that to a result."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from pumjax._core import checks
from pumjax._core.arrays import AnyArray, concrete, is_traced, on_host, stop_gradient, xp
from pumjax._core.host import host_work
from pumjax._core.large_stacks import is_mapped
from pumjax._core.programs import static_kernel
from pumjax._core.random import seed_of
from pumjax.evidence.focus import as_fitted
from pumjax.evidence.judging import result_of
from pumjax.evidence.pixels import continued, with_pixels_chosen
from pumjax.evidence.result import Result
from pumjax.large.parts import unfinished
from pumjax.large.scan import solve_in_tiles
from pumjax.large.series import is_long, solve_in_batches
from pumjax.large.tiles import is_large
from pumjax.microscope.fitting import solve_microscope
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.optics.fft import crop
from pumjax.model.optics.microscope import Microscope
from pumjax.model.optics.physical import PhysicalOptics
from pumjax.problem.iterates import as_iterate, stack_mask
from pumjax.problem.memory import check_memory
from pumjax.problem.record import Problem
from pumjax.problem.task import Request, Task
from pumjax.solvers.alternating import AER, DRER
from pumjax.solvers.fit import Fit
from pumjax.solvers.fitting import Start
from pumjax.solvers.implicit import with_gradient, without_gradient
from pumjax.solvers.iteration import Iteration
from pumjax.solvers.linear.descent import Descent
from pumjax.solvers.loop import Limits
from pumjax.solvers.method import Method
from pumjax.solvers.plan import Joint, follow, legs_for
from pumjax.solvers.watch import Watch
from pumjax.speckle.fitting import solve_by_rays
from pumjax.speckle.method import Rays
from pumjax.speckle.waves import TRIAL_STEPS, WITHHELD, by_waves, gains, may_gain


def _gradient() -> Method:
    from pumjax.solvers.gradient import Gradient  # It imports optax, which most runs do not need.

    return Gradient()


PRESETS: dict[str, Callable[[], Method | Joint]] = {
    "joint": Joint,
    "drer": DRER,
    "aer": AER,
    "gradient": _gradient,
    "descent": Descent,
}


@host_work()
def solve(
    problem: Problem,
    method: Method | Joint | str | Callable[..., Any] = "joint",
    *,
    key: PRNGKeyArray | None = None,
    starts: int = 1,
    start: Any = None,
    tol: ArrayLike = 0.0,
    max_steps: int | None = None,
    steps: int | None = None,
    update_mask: ArrayLike = True,
    holdout: float = 0.0,
    callback: Callable[[int, float], bool | None] | None = None,
    devices: Sequence[Any] | None = None,
    judge: bool = True,
    checkpoint: Callable[[Result], Any] | None = None,
) -> Result:
    """Recover the object and the masks. This works under ``jit``, ``vmap`` and ``grad``.

    The gradient is that of the converged answer, or with ``steps`` that of those steps.

    A series of more than 32 frames, or of fewer large ones, learns its mask from some and then goes in batches.
    A scan of more than 33 million pixels goes tile by tile. Speckle with empty frames is fitted by rays.

    Args:
        problem: The data, and what is known.
        method: "joint", "drer", "aer", "gradient", "descent", or a configured `Joint`, `DRER`, `AER` or `Gradient`.
            Or an iteration of your own: a function ``(problem, f, mask) -> (f, mask)``, as `aer_step` is.
        key: Draws the starts and the withheld pixels. By default ``jax.random.key(0)``.
        starts: Run this many starts, and return the one with the lowest residual.
        start: Where the first start begins: an object, a pair ``(object, mask)``, or a `Result` to continue.
        tol: Stop at this relative residual. The error is usually 3 to 10 times larger.
        max_steps: Stop after this many steps at the latest, in place of the method's own limit. A traced one
            can only lower that.
        steps: Take this many steps, whatever the method's stopping rules say. This has a reverse mode.
        update_mask: False takes the masks as exactly known.
        holdout: The share of detector pixels to withhold from the fit for a free residual, such as 0.03.
        callback: Called on the host with the step and the residual, a few times a second. Returning True ends
            the solve with the state reached. It cannot be used under a transformation. In a long series it gets the
            number of frames that are done in place of the step.
        devices: Those that share the tiles of a large scan, by default this process's. With ``jax.devices()`` in a
            distributed program, every process must make the same call, and each gets the whole result.
        judge: False spares the time of the verdict and the error estimate. The image is the same.
        checkpoint: Called on the host with the unfinished result, about once a minute and when the callback ends the
            solve. As a ``start``, such a result goes on from the frame or the tile that it has reached.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"problem is a {type(problem).__name__}. Build one with Problem.from_magnitudes.")
    method = as_method(method)
    method = method.for_problem(problem) if isinstance(method, Method) else method
    limits = _limits(method, max_steps, steps, tol)
    checks.count("starts", starts)
    checks.choice("judge", judge, (True, False))
    checks.between("holdout", holdout, 0, 0.5, "It is the share of pixels to withhold, such as 0.03.")
    problem, method, tol = on_host((continued(problem, start), method, tol))
    share = problem.magnitudes.dtype.type(holdout) if holdout else None
    request = Request(seed_of(key), share, checks.array("update_mask", update_mask).astype(bool))
    given = problem, method, as_start(problem, start), request, _Stops(tol, limits.fewer)
    effort, traced = _Effort(limits.steps, limits.fixed, int(starts), judge), is_traced(given)
    if (limits.fixed or traced) and not (callback is None and checkpoint is None):
        raise ValueError(
            "callback and checkpoint run on the host. Leave them out with steps=, and under jit, vmap or grad."
        )
    if traced:
        return _as_one_kernel(effort, *given)
    return on_device(_solved(effort, *given, _Host(Watch(callback, checkpoint), devices, unfinished(start, judge))))


def on_device(result: Result) -> Result:
    """Return a result in JAX's arrays, except for the maps of a long series, which lie in a file."""
    return jax.tree.map(lambda x: x if is_mapped(x) else jax.device_put(x), result)


class _Stops(NamedTuple):
    """The arguments of `solve` that end a run, and may be traced."""

    tol: AnyArray
    most_steps: AnyArray | None


class _Effort(NamedTuple):
    """The arguments of `solve` that shape a traced program."""

    steps: int
    fixed: bool
    starts: int
    judge: bool


class _Host(NamedTuple):
    """The arguments of `solve` that only a plain call has."""

    watch: Watch
    devices: Sequence[Any] | None = None
    earlier: Result | None = None
    """The start, if it is an unfinished result."""


@static_kernel(1)
def _as_one_kernel(effort: _Effort, *given: Any) -> Result:
    problem, method = given[:2]
    if effort.fixed or (reason := _why_no_gradient(problem, method)) is None:
        return _solved(effort, *given, host=_Host(Watch()))  # type: ignore[misc]
    return without_gradient(reason, given, _solved(effort, *stop_gradient(given), host=_Host(Watch())))  # type: ignore[misc]


def _why_no_gradient(problem: Problem, method: Method | Joint) -> str | None:
    """Tell why a solve that stops by itself has no converged answer to differentiate, if it has none."""
    if not isinstance(method, Joint) or method.schedule is not None:
        return "only the default method converges to a fit that the problem alone defines"
    if problem.smooth:
        return "the data are too few to define its answer, and the fit chooses how smooth that is"
    in_parts = is_long(problem) or is_large(problem) or isinstance(problem.optics, Microscope)
    return "its frames are fitted in parts" if in_parts else None


def _solved(
    effort: _Effort,
    problem: Problem,
    method: Method | Joint,
    start: Estimate | None,
    request: Request,
    stops: _Stops,
    host: _Host,
) -> Result:
    limits, (watch, devices, earlier) = Limits(effort.steps, stops.tol, effort.fixed, stops.most_steps), host
    is_default = isinstance(method, Joint) and method.schedule is None

    def at_once(problem: Problem, start: Estimate | None, watch: Watch) -> Result:
        if is_default and not effort.fixed and concrete(problem, start, request, stops):
            return with_pixels_chosen(on_one_model, problem, start, watch)
        return on_one_model(problem, start, watch)[0]

    def on_one_model(problem: Problem, start: Estimate | None, watch: Watch) -> tuple[Result, Task]:
        check_memory(problem, effort.starts)
        task, withheld = request.task(problem)
        legs = legs_for(task, method, limits, effort.starts, cold=start is None)
        given = task, request.seed, start and Start(task.from_caller(start))
        watch = watch.keeping(lambda found: with_bench(result_of(task, found, False, withheld), problem))
        if effort.fixed:
            found = follow(legs, *given, limits, watch, effort.starts)
        else:
            found = with_gradient(task, follow(legs, *stop_gradient(given), limits, watch, effort.starts))
        return with_bench(result_of(task, found, effort.judge, withheld), problem), task

    if isinstance(problem.optics, Microscope):

        def polish(task: Task, first: Start) -> Fit:
            return follow(
                legs_for(task, method, limits, 1, cold=False),
                task,
                request.seed,
                first,
                limits,
                watch.counting(0, True),
            )

        if is_default:
            return solve_microscope(problem, start, request, limits, effort.judge, watch, earlier)
        return solve_microscope(
            problem, start, request, Limits(limits.steps), effort.judge, watch, earlier, polish=polish
        )
    if problem.speckle:
        return _of_speckle(effort, problem, method, start, request, stops, host)
    if is_long(problem):
        return solve_in_batches(problem, start, at_once, at_once, watch, earlier)
    if is_default and not limits.fixed and is_large(problem):
        return solve_in_tiles(problem, start, at_once, request, limits, effort.judge, devices, watch, earlier)
    return at_once(problem, start, watch)


def _of_speckle(
    effort: _Effort,
    problem: Problem,
    method: Method | Joint,
    start: Estimate | None,
    request: Request,
    stops: _Stops,
    host: _Host,
) -> Result:
    """Rays go first. Waves follow if the caller's method needs them, and otherwise stay only if they gain."""
    needs_waves = effort.fixed or not isinstance(method, Joint) or method.schedule is not None
    given = (
        stop_gradient((problem, start and start.object, request))
        if needs_waves
        else (problem, start and start.object, request)
    )
    limits = Limits(Rays().budget) if needs_waves else Limits(effort.steps, stops.tol, fewer=stops.most_steps)
    watch = host.watch.keeping(functools.partial(with_bench, problem=problem))
    rays = with_bench(solve_by_rays(*given, limits, effort.judge, watch, host.earlier), problem)
    if not needs_waves:
        if watch.stopped or not may_gain(problem, rays):
            return rays
        effort, request = _Effort(min(effort.steps, TRIAL_STEPS), False, 1, False), request._replace(holdout=WITHHELD)

    def fit(wide: Problem, first: Estimate) -> Result:
        return _solved(
            effort._replace(judge=False), wide, method, first, request, stops, _Host(watch.counting(0, True))
        )

    waves = by_waves(problem, rays, fit)
    return waves if needs_waves or (gains(rays, waves) and not watch.stopped) else rays


def with_bench(result: Result, problem: Problem) -> Result:
    """Return a result that also states its problem's optics and instrument, with its mask in the caller's shape."""
    optics = problem.optics if isinstance(problem.optics, PhysicalOptics) else None
    if optics is not None and optics.pixelated is None:
        optics = dataclasses.replace(optics, pixelated=False)  # type: ignore[call-arg]
    # A scan's beam comes before the object, so there the exit waves leave the object's own plane.
    in_beam = problem.optics.mask_first or (problem.optics.gap is None and problem.bench.coupling.shifts_object)
    is_open = optics is not None and problem.hides_gap and not in_beam
    mask = result.mask if problem.stacked else result.mask[0]
    return dataclasses.replace(result, mask=mask, optics=optics, instrument=problem.instrument, plane_is_open=is_open)


def as_method(method: Any) -> Method | Joint:
    """Return a configured method, the preset of that name, or the method that repeats a caller's step."""
    if isinstance(method, Method | Joint):
        return method
    if callable(method) and not isinstance(method, type):
        return Iteration(method if not jax.tree_util.all_leaves([method]) else jax.tree_util.Partial(method))
    checks.choice("method", method, PRESETS)
    return PRESETS[method]()


def _limits(method: Method | Joint, max_steps: int | None, steps: int | None, tol: ArrayLike) -> Limits:
    if steps is not None and max_steps is not None:
        raise ValueError("steps and max_steps are both set. Give steps for a fixed count, or max_steps for a limit.")
    name, limit = ("steps", steps) if steps is not None else ("max_steps", max_steps)
    budget = method.budget
    limit = budget if limit is None else limit
    checks.between("tol", tol, 0, np.inf)
    if steps is None and not concrete(limit):
        return Limits(budget, tol, fewer=xp.clip(limit, 1, budget).astype(np.int32))
    checks.count(name, limit)
    return Limits(int(limit), tol, steps is not None)


def as_start(problem: Problem, start: Any) -> Estimate | None:
    """Check a caller's start, and return its object and its stack of masks."""
    if start is None:
        return None
    if isinstance(start, Result):
        start = (as_fitted(start).object, start.mask)
    f, mask = start if isinstance(start, tuple) and len(start) == 2 else (start, problem.mask)
    f, mask = checks.array("start", f), checks.array("start's mask", mask)
    checks.finite("start", f)
    checks.finite("start's mask", mask)
    return Estimate(crop(as_iterate(problem.bench, f, "start"), problem.object_shape), stack_mask(problem.mask, mask))
