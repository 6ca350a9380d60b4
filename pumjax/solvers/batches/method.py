"""`Batches`: alternating projections on a few frames at a time, with momentum between the passes."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from pumjax.arithmetic import root, scale, select
from pumjax.fit import Answer, Status
from pumjax.model.coupling import Allowed, Estimate
from pumjax.runtime import program
from pumjax.shapes import Count, Flag, Scalar
from pumjax.solvers.batches.tuning import TUNING
from pumjax.solvers.method import Method, ending
from pumjax.solvers.stage import StageNumbers, improved, on_stage
from pumjax.task import Task
from pumjax.unknowns.phase_law import Clip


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

    @program
    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        data, far, zero = task.noise.weighted(task.data), jnp.full_like(task.norm, jnp.inf), jnp.int32(0)
        return _State(start, start, start, task.residual(data, data.field(start)), far, zero, zero, zero, self.numbers)

    def step(self, task: Task, state: _State, settings: None) -> tuple[_State, Scalar, Count]:
        ahead = jax.tree.map(lambda now, before: now + scale(now - before, TUNING.momentum), state.x, state.before)
        shrunk, batches = TUNING.shrinking ** state.level.astype(task.norm.dtype), _random_batches(task, state.passes)
        moved = on_stage(task, state.numbers)
        x, residual = _one_pass(moved, ahead, batches, shrunk * TUNING.step, _phase_rule(task, state.level))

        gained = residual < TUNING.real_gain * state.reference
        stalled = jnp.where(gained, 0, state.stalled + 1)
        shrinks = stalled >= jnp.maximum(shrunk * TUNING.patience / len(batches), TUNING.least_patience)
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
            numbers=improved(task, x, state.numbers),
        )
        exact = residual < TUNING.precision * jnp.finfo(residual.dtype).eps
        return state, residual, ending((exact | (state.level >= TUNING.levels), Status.CONVERGED))

    def answer(self, task: Task, state: _State) -> Answer:
        x = task.coupling.fix_ramp(state.best, task.mask, task.object)
        return Answer(x._replace(mask=task.mask.clipped(x.mask)), numbers=state.numbers)


def _phase_rule(task: Task, level: Count) -> Clip:
    """Return the bound, and none once the steps have shrunk.

    A bound pushes a ramp out of the mask only very slowly. The free phases show that ramp, and `answer` removes it.
    """
    edge = task.mask.phase.edge
    return Clip(jnp.where((level > 0) & (task.mask.phase.delta > 0), -1, edge))


def _random_batches(task: Task, index: Count) -> Int[Array, "batch frame"]:
    """Return the frames of one pass. The last batch is filled up from the first.

    Each batch costs some work on the whole object, so a wide object gets batches that are as large as itself.
    """
    count, bench = task.coupling.frame_count, task.bench
    size = max(TUNING.batch_frames, math.prod(bench.object_shape) // math.prod(bench.wave_shape))
    batches = min(max(count // size, TUNING.least_batches), count)
    order = jax.random.permutation(jax.random.fold_in(jax.random.key(0), index), count)
    return jnp.resize(order, (batches, -(-count // batches)))


def _one_pass(
    task: Task, x: Estimate, batches: Int[Array, "batch frame"], length: Scalar, rule: Clip
) -> tuple[Estimate, Scalar]:
    """Return the estimate after the batches, and the relative residual of each frame as it was met."""
    data, zero = task.noise.weighted(task.data), jnp.zeros_like(task.norm)
    allowed = Allowed(task.object, task.mask, rule, zero, damping=TUNING.damping)

    def one_batch(x: Estimate, frames: Int[Array, " frame"]) -> tuple[Estimate, Scalar]:
        some = data.of_frames(frames)
        waves = some.model.coupling.waves(x)
        wanted = waves + scale(some.refit(x) - waves, length)
        return some.model.coupling.nearest(wanted, x, allowed), jnp.sum(some.misfit(some.field(x)) ** 2)

    x, misfits = lax.scan(one_batch, x, batches)
    return x, root(misfits.sum() * (task.coupling.frame_count / batches.size)) / task.norm
