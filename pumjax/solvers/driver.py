"""`solve`: from a problem and a method to a result."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from pumjax import checks
from pumjax.arithmetic import modulus, norm, ratio, scale, unit
from pumjax.evidence import verdict as evidence
from pumjax.evidence.causes import Signs, likeliest_cause
from pumjax.evidence.hidden import hidden_error
from pumjax.evidence.metrics import relative_error
from pumjax.evidence.misfit import fine_share, lit_residual, whiteness
from pumjax.evidence.result import Result, Status, Verdict
from pumjax.optics.fft import FFT, crop
from pumjax.priors.smoothness import fill_dim
from pumjax.problem import Problem, normalize, stack_mask
from pumjax.projections.data import with_floor
from pumjax.projections.paper import (
    as_iterate,
    bound_mask,
    iterate_shape,
    mask_edge,
    project_object,
)
from pumjax.projections.shared import nearest_estimate
from pumjax.solvers.alternating import AER, DRER
from pumjax.solvers.compiling import ONCE, ONE_CORE, compile_ahead, compiled
from pumjax.solvers.joint import Joint
from pumjax.solvers.loop import Loop, Run
from pumjax.solvers.memory import check_memory
from pumjax.solvers.method import Findings, Method, Task, prepare, random_start


def _gradient() -> Method:
    from pumjax.solvers.gradient import Gradient  # It imports optax, which most runs do not need.

    return Gradient()


PRESETS: dict[str, Callable[[], Method]] = {"joint": Joint, "drer": DRER, "aer": AER, "gradient": _gradient}
_CACHED_PIXELS = 2**20  # Fewer detector pixels stay in one core's cache.
_THREADED_PIXELS = 2**15  # Smaller FFTs never use more than one core.
_LEAST_LIGHT = 2e-3  # A pixel of a scanned object with less than this share of the most light counts as unlit.


def solve(
    problem: Problem,
    method: Method | str = "joint",
    *,
    key: Array | None = None,
    starts: int = 1,
    start: Any = None,
    tol: ArrayLike = 0.0,
    max_steps: int | None = None,
    steps: int | None = None,
    update_mask: ArrayLike = True,
    holdout: float = 0.0,
    callback: Callable[[int, float], bool | None] | None = None,
) -> Result:
    """Recover the object and the masks. This works under ``jit`` and ``vmap``, and with ``steps`` under ``grad``.

    Args:
        problem: The data, and what is known.
        method: "joint", "drer", "aer", "gradient", or a configured `Joint`, `DRER`, `AER` or `Gradient`.
        key: Draws the starts and the withheld pixels. By default ``jax.random.key(0)``.
        starts: Run this many starts, and return the one with the lowest residual.
        start: Where the first start begins: an object, a pair ``(object, mask)``, or a `Result` to continue.
        tol: Stop at this relative residual.
        max_steps: Stop after this many steps at the latest, in place of the method's own limit.
        steps: Take this many steps, whatever the method's stopping rules say. This has a reverse mode.
        update_mask: False takes the masks as exactly known.
        holdout: The share of detector pixels to withhold from the fit for a free residual, such as 0.03.
        callback: Called on the host with the step and the residual, a few times a second. Returning True ends
            the solve with the state reached. It cannot be used under a transformation.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"problem is a {type(problem).__name__}. Build one with Problem.from_magnitudes.")
    method = as_method(method) if steps is None else as_method(method).reversible()
    method.check(problem)
    plan = _plan(method, starts, max_steps, steps, holdout)
    checks.between("tol", tol, 0, np.inf)
    # One type for each value, however it was written, so that none causes a new compilation.
    key, tol = checks.key(key), checks.array("tol", tol).astype(problem.magnitudes.dtype)
    update_mask = checks.array("update_mask", update_mask).astype(bool)
    if problem.scan and checks.concrete(update_mask) and not update_mask:
        problem = dataclasses.replace(problem, scan=dataclasses.replace(problem.scan, free_modulus=False))
    start = as_start(problem, start)
    if callback is not None and (plan.fixed or not checks.concrete(problem, method, key, start, tol)):
        raise ValueError("callback runs on the host. Leave it out with steps=, and under jit, vmap or grad.")

    if checks.concrete(problem):
        check_memory(problem, starts)
    given, pixels = (plan, method, problem, key, start, tol, update_mask), starts * problem.magnitudes.size
    stepping = _advance_on_one_core if pixels < _CACHED_PIXELS else _advance
    if types := compile_ahead(_begin, *given):
        compile_ahead(stepping, plan, method, *types, np.int32(0), np.False_)
        compile_ahead(_finish, plan, method, problem, *types)
    setup, progress = _begin(*given)
    advance = functools.partial(stepping, plan, method, setup)
    if callback is not None:
        progress = _watch(advance, progress, callback)
    else:
        # Rare work moves XLA to a thread whose FFTs use one core, and only a new call moves it back.
        pause = _THREADED_PIXELS <= pixels < _CACHED_PIXELS and checks.concrete(progress)
        progress = advance(progress, np.int32(plan.limit), np.bool_(pause))
        while pause and _unfinished(progress):
            progress = advance(progress, np.int32(plan.limit), np.True_)
    return _finish(plan, method, problem, setup, progress)


def as_method(method: Method | str) -> Method:
    """Return a configured method, or the preset of that name."""
    if isinstance(method, Method):
        return method
    checks.choice("method", method, PRESETS)
    return PRESETS[method]()


class _Plan(NamedTuple):
    """The settings that shape the compiled program."""

    starts: int
    limit: int
    fixed: bool
    holdout: float


class _Setup(NamedTuple):
    task: Task
    object_unit: Array
    mask_unit: Array
    withheld: Array | None
    tol: Array


_Progress = tuple[Run, Array]  # With its history. Several starts add a leading axis.


def _plan(method: Method, starts: int, max_steps: int | None, steps: int | None, holdout: float) -> _Plan:
    if steps is not None and max_steps is not None:
        raise ValueError("steps and max_steps are both set. Give steps for a fixed count, or max_steps for a limit.")
    name, limit = ("steps", steps) if steps is not None else ("max_steps", max_steps)
    budget = method.budget
    limit = budget if limit is None else limit
    checks.count(name, limit)
    checks.count("starts", starts)
    checks.between("holdout", holdout, 0, 0.5, "It is the share of pixels to withhold, such as 0.03.")
    return _Plan(int(starts), int(limit), steps is not None, float(holdout))


def as_start(problem: Problem, start: Any) -> tuple[Array, Array] | None:
    """Check a caller's start, and return its object and its stack of masks."""
    if start is None:
        return None
    if isinstance(start, Result):
        start = (start.object, start.mask)
    f, mask = start if isinstance(start, tuple) and len(start) == 2 else (start, problem.mask)
    f, mask = checks.array("start", f), checks.array("start's mask", mask)
    checks.shaped("start", f, problem.object_shape, iterate_shape(problem))
    checks.finite("start", f)
    checks.finite("start's mask", mask)
    return crop(as_iterate(problem, f), problem.object_shape), stack_mask(problem, mask)


def _each_start(plan: _Plan, function: Callable[..., Any]) -> Callable[..., Any]:
    """Batch over starts. One start stays unbatched, so that its ``cond``s skip work."""
    return jax.vmap(function) if plan.starts > 1 else function


@compiled(ONCE, static_count=1)
def _begin(
    plan: _Plan,
    method: Method,
    problem: Problem,
    key: Array,
    start: tuple[Array, Array] | None,
    tol: ArrayLike,
    update_mask: ArrayLike,
) -> tuple[_Setup, _Progress]:
    inner = dataclasses.replace(problem, delta=jnp.where(update_mask, problem.delta, 0))
    if problem.soft is not None:
        inner = dataclasses.replace(inner, soft=problem.soft & update_mask)
    if problem.constraint.relaxed != problem.constraint:
        inner = dataclasses.replace(inner, constraint=problem.constraint.relaxed)
        if start is not None:
            start = (scale(start[0], ratio(modulus(start[1]).sum(0), modulus(problem.mask).sum(0))), start[1])
    inner, object_unit, mask_unit = normalize(inner)
    withheld = None
    if plan.holdout:
        valid = jnp.ones(inner.magnitudes.shape, bool) if inner.valid is None else inner.valid
        withheld = valid & jax.random.bernoulli(jax.random.fold_in(key, 0), plan.holdout, valid.shape)
        inner = dataclasses.replace(inner, valid=valid & ~withheld)
    task = prepare(inner)
    setup = _Setup(task, object_unit, mask_unit, withheld, jnp.asarray(tol))

    def begin(index: Array) -> _Progress:
        f, mask = random_start(task, jax.random.fold_in(key, index + 1)), inner.mask
        if start is not None:
            given = project_object(inner, scale(start[0], 1 / object_unit))
            bounded = bound_mask(mask, mask_edge(inner), scale(start[1], 1 / mask_unit), "clip")
            if inner.free_modulus:
                bounded = scale(unit(bounded), modulus(start[1]) / mask_unit)
            f, mask = jnp.where(index == 0, given, f), jnp.where(index == 0, bounded, mask)
        return _loop(plan, method, setup).begin(method.init(task, f, mask, start is not None))

    return setup, _each_start(plan, begin)(jnp.arange(plan.starts) if plan.starts > 1 else jnp.int32(0))


def _loop(plan: _Plan, method: Method, setup: _Setup) -> Loop:
    return Loop(method, setup.task, setup.tol, plan.limit, plan.fixed)


def _steps(
    plan: _Plan, method: Method, setup: _Setup, progress: _Progress, until: ArrayLike, pause: ArrayLike
) -> _Progress:
    loop = _loop(plan, method, setup)
    return _each_start(plan, lambda progress: loop.advance(progress[0], progress[1], until, pause))(progress)


_advance = compiled({}, static_count=1, spent=3)(_steps)
_advance_on_one_core = compiled(ONE_CORE, static_count=1, spent=3)(_steps)


def _unfinished(progress: _Progress) -> bool:
    return bool((np.array(progress[0].status) == Status.UNFINISHED).any())


def _watch(
    advance: Callable[[_Progress, Any, Any], _Progress],
    progress: _Progress,
    callback: Callable[[int, float], bool | None],
) -> _Progress:
    """Advance in strides of about a quarter of a second, and report after each."""
    done, stride = 0, 1
    while True:
        began = time.perf_counter()
        progress = advance(progress, np.int32(done + stride), np.False_)
        steps = np.array(progress[0].steps, ndmin=1)
        latest = np.array(progress[1], ndmin=2)[np.arange(len(steps)), steps - 1]
        pace = (steps.max() - done) / (time.perf_counter() - began)
        done, stride = int(steps.max()), int(np.clip(pace / 4, 1, 1000))
        if callback(done, float(latest.min())) is True or not _unfinished(progress):
            return progress


class _Outcome(NamedTuple):
    """How one start ended."""

    misfit: Array
    """The relative residual, with counts weighted as counts."""
    f: Array
    mask: Array
    field: Array
    steps: Array
    status: Array
    history: Array
    findings: Findings


@compiled(ONCE, static_count=1)
def _finish(plan: _Plan, method: Method, problem: Problem, setup: _Setup, progress: _Progress) -> Result:
    task, inner = setup.task, setup.task.problem

    def outcome(progress: _Progress) -> _Outcome:
        run, history = progress
        (f, mask), findings = method.estimate(task, run.state), method.findings(run.state)
        if inner.scan is not None:
            f, mask = nearest_estimate(inner, inner.scan, f, mask)
        field = task.data.field(mask, f)
        history = jnp.where(jnp.arange(plan.limit) < run.steps, history[: plan.limit], history[run.steps - 1])
        misfit = norm(with_floor(inner, task.data, findings.floor).misfit(field)) / task.norm
        return _Outcome(misfit, f, mask, field, run.steps, run.status, history, findings)

    best = _each_start(plan, outcome)(progress)
    misfits, disagreement, free, free_misfit = jnp.atleast_1d(best.misfit), None, None, None
    if plan.starts > 1:
        first, second = jnp.argsort(misfits)[:2]  # NaN sorts last.
        disagreement = relative_error(best.f[second], best.f[first])
        best = jax.tree.map(lambda x: x[first], best)
    f, mask, field = best.f, best.mask, best.field
    if setup.withheld is not None:
        unseen = task.data._replace(
            target=task.data.propagator.arrange(jnp.where(setup.withheld, inner.magnitudes, -1))
        )
        free = ratio(norm(unseen.misfit(field)), unseen.norm)
        free_misfit = ratio(norm(with_floor(inner, unseen, best.findings.floor).misfit(field)), unseen.norm)
    status = jnp.where(jnp.isfinite(best.misfit * setup.object_unit), best.status, Status.NON_FINITE)
    ranked = jnp.sort(misfits) if plan.starts > 1 else misfits
    spread = evidence.mask_spread(inner, f, mask)
    judged = task, best._replace(status=status), ranked, free_misfit, disagreement, spread
    judgement = _judgement(*lax.stop_gradient(judged))

    if inner.instrument is not None and inner.instrument.moves_mask:
        variance = evidence.noise_gain(task.limits) * task.data.mean_square_misfit(field)
        f = project_object(inner, fill_dim(f, inner.light_on_object(mask), variance))
    lit = None
    if inner.scan is not None:
        light = inner.light_on_object(mask)
        lit = light > _LEAST_LIGHT * light.max()
    f, mask = scale(f, setup.object_unit), scale(mask, setup.mask_unit)
    if problem.constraint.relaxed != problem.constraint:
        f, mask = project_object(problem, unit(f)), scale(mask, modulus(f)[None])
    return Result(
        object=f,
        mask=mask if problem.stacked else mask[0],
        residual=best.misfit if problem.counts is None else norm(task.data.misfit(field)) / task.norm,
        iterations=best.steps,
        status=status,
        history=best.history,
        start_residuals=misfits,
        disagreement=disagreement,
        free_residual=free,
        optics=None if isinstance(problem.optics, FFT) else problem.optics,
        instrument=problem.instrument,
        mask_spread=spread,
        lit=lit,
        prior_weight=None if problem.prior is None else best.findings.prior_weight,
        **judgement,
    )


def _judgement(
    task: Task, best: _Outcome, residuals: Array, free: Array | None, disagreement: Array | None, spread: Array
) -> dict[str, Any]:
    """Return the result's fields that say how far to trust it. The starts' ``residuals`` rise."""
    problem, field, findings = task.problem, best.field, best.findings
    if problem.prior is not None and (plain := findings.unregularised):
        # A prior trades fit for smoothness, so the model is judged by the fit without it, if there is one.
        field = jnp.where(task.limits.needs_prior, field, task.data.field(plain[1], plain[0]))
    if problem.prior is not None or problem.counts is not None:
        residuals *= ratio(lit_residual(problem, task.data, field), best.misfit)
    data = with_floor(problem, task.data, findings.floor)
    limits = task.limits if problem.soft is None else evidence.limits_of(problem, task.weight > 0, spread)
    limits = evidence.given_object(limits, best.f)
    white, pressed = whiteness(problem, data, field), evidence.pressed(problem, best.f, best.mask)
    with_dark = residuals[0] if problem.counts is None else norm(task.data.misfit(field)) / task.norm
    weight = None if problem.prior is None else findings.prior_weight
    error = evidence.expected_error(limits, residuals[0], with_dark, white, weight)
    hidden = hidden_error(problem, best.f, spread)
    error = jnp.hypot(error, hidden)
    fit = evidence.Evidence(residuals, white, error, findings.repeated, free, disagreement, pressed)
    verdict = jnp.where(best.status == Status.NON_FINITE, Verdict.FAILED, evidence.judge(limits, fit))
    fine = fine_share(problem, data.propagator.restore(data.misfit(best.field)))
    signs = Signs(best.status, evidence.too_sparse(limits, best.f), with_dark, fine, hidden)
    return {
        "verdict": verdict,
        "cause": likeliest_cause(limits, fit, verdict, signs),
        "error_estimate": error,
        "whiteness": white,
        "pressed": pressed,
        "lit_residual": None if problem.counts is None else residuals[0],
    }
