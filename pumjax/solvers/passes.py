"""`Batches`: alternating projections on a few frames at a time, with momentum between the passes."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from pumjax._core.arithmetic import root, scale, select
from pumjax._core.programs import program, when
from pumjax._core.shapes import Count, Flag, Scalar
from pumjax.model.couplings.coupling import Allowed, Estimate
from pumjax.model.laws.phase_law import Clip
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.frame_numbers import StageNumbers, improved, on_stage, recentred
from pumjax.solvers.method import Method, ending
from pumjax.solvers.passes_tuning import TUNING


class _State(NamedTuple):
    x: Estimate
    before: Estimate
    """Where the pass before the last one ended."""
    best: Estimate
    lowest: Scalar
    """The residual of the pass that ended there."""
    reference: Scalar
    """The residual at the last real gain."""
    stalled: Count
    """Passes since then."""
    level: Count
    """How often the step has shrunk."""
    passes: Count
    numbers: StageNumbers


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batches(Method):
    """Each step is one pass through all frames, in random order. It keeps no field, and does not search."""

    numbers: StageNumbers = field(default_factory=dict)
    """Those to fit as well, at their first values."""

    @property
    def budget(self) -> int:
        return 1000

    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        """A caller's start stays the best until a pass beats it."""
        residual = when(warm, lambda: _residual(task, start), task.norm.dtype.type(np.inf))
        return first_state(start, residual, self.numbers)

    def step(self, task: Task, state: _State, settings: None) -> tuple[_State, Scalar, Count]:
        (x, length), batches = next_start(state), random_batches(task, state.passes, TUNING.least_batches)
        x, residual = one_pass(on_stage(task, state.numbers), x, batches, length, _phase_rule(task, state.level))
        state, status = after_pass(state, x, improved(task, x, state.numbers), residual, len(batches))
        return state, residual, status

    def answer(self, task: Task, state: _State) -> Answer:
        return Answer(state.best, numbers=state.numbers)

    def finished(self, task: Task, x: Estimate) -> Estimate:
        """The last passes ignore the bound, which holds again once the ramp is gone."""
        x = super().finished(task, x)
        return x._replace(mask=task.mask.clipped(x.mask))


@program
def _residual(task: Task, x: Estimate) -> Scalar:
    data = task.noise.weighted(task.data)
    return task.residual(data, data.field(x))


def first_state(start: Estimate, residual: Scalar, numbers: StageNumbers) -> _State:
    """Return the state before any pass."""
    zero, far = np.int32(0), residual.dtype.type(np.inf)
    return _State(start, start, start, residual, far, zero, zero, zero, numbers)


def next_start(state: _State) -> tuple[Estimate, Scalar]:
    """Return where the next pass begins, and the length of its steps."""
    ahead = jax.tree.map(lambda now, before: now + scale(now - before, TUNING.momentum), state.x, state.before)
    return ahead, TUNING.step * _shrunk(state)


def _shrunk(state: _State) -> Scalar:
    return TUNING.shrinking ** state.level.astype(state.lowest.dtype)


def after_pass(
    state: _State, x: Estimate, numbers: StageNumbers, residual: Scalar, batch_count: int
) -> tuple[_State, Count]:
    """Return the state once a pass has ended at ``x``, and a `Status`."""
    gained = residual < TUNING.real_gain * state.reference
    stalled = jnp.where(gained, 0, state.stalled + 1)
    shrinks = stalled >= jnp.maximum(_shrunk(state) * TUNING.patience / batch_count, TUNING.least_patience)
    better = residual < state.lowest
    state = _State(
        x=x,
        before=state.x,
        best=select(better, x, state.best),
        lowest=jnp.where(better, residual, state.lowest),
        reference=jnp.where(gained, residual, state.reference),
        stalled=jnp.where(shrinks, 0, stalled),
        level=state.level + shrinks.astype(jnp.int32),
        passes=state.passes + 1,
        numbers=recentred(numbers, state.numbers),
    )
    exact = residual < TUNING.precision * jnp.finfo(residual.dtype).eps
    return state, ending((exact | (state.level >= TUNING.levels), Status.CONVERGED))


def _phase_rule(task: Task, level: Count) -> Clip:
    """Return the bound, and none once the steps have shrunk.

    A bound pushes a ramp out of the mask only very slowly. The free phases show that ramp, and `finished` removes it.
    """
    edge = task.mask.phase.edge
    return Clip(jnp.where((level > 0) & (task.mask.phase.delta > 0), -1, edge))


def random_batches(task: Task, index: Count, least: int) -> Int[Array, "batch frame"]:
    """Return the frames of one pass, in ``least`` batches or more. The last is filled up from the first.

    Each batch costs some work on the whole object, so a wide object gets batches that are as large as itself.
    """
    count, bench = task.coupling.frame_count, task.bench
    size = max(TUNING.batch_frames, math.prod(bench.object_shape) // math.prod(bench.wave_shape))
    batches = min(max(count // size, least), count)
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(count, dtype=np.int32), (TUNING.orders, 1)), axis=1)
    return jnp.resize(jnp.asarray(orders)[index % TUNING.orders], (batches, -(-count // batches)))


def one_pass(
    task: Task, x: Estimate, batches: Int[Array, "batch frame"], length: Scalar, rule: Clip, mask_step: float = 1
) -> tuple[Estimate, Scalar]:
    """Return the estimate after the batches, and the relative residual of each frame as it was met."""
    data, zero = task.noise.weighted(task.data), jnp.zeros_like(task.norm)
    allowed = Allowed(task.object, task.mask, rule, zero, damping=TUNING.damping, mask_step=mask_step)

    def one_batch(x: Estimate, frames: Int[Array, " frame"]) -> tuple[Estimate, Scalar]:
        some = data.of_frames(frames)
        waves = some.model.coupling.waves(x)
        wanted = waves + scale(some.refit(x) - waves, length)
        return some.model.coupling.nearest(wanted, x, allowed), jnp.sum(some.misfit(some.field(x)) ** 2)

    x, misfits = lax.scan(one_batch, x, batches)
    return x, root(misfits.sum() * (task.coupling.frame_count / batches.size)) / task.norm
