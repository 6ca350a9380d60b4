"""`Passes`: alternating projections on a few frames at a time, with momentum between the passes.

Their tuned numbers were set on simulated scans.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from pumjax._core.arithmetic import root, scale
from pumjax._core.arrays import first_of, select, xp
from pumjax._core.control import when
from pumjax._core.programs import program
from pumjax._core.random import branch, uniform
from pumjax._core.shapes import Array, Count, Flag, Scalar
from pumjax.model.couplings.coupling import Allowed, Estimate
from pumjax.model.couplings.scan import Scan
from pumjax.model.defects import Numbers
from pumjax.model.forward import Bench
from pumjax.model.laws.phase_law import Clip
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.frame_numbers import improved, recentred
from pumjax.solvers.linear.numbers import on_numbers
from pumjax.solvers.method import Clock, Method, Plateau, Steps, is_exact, one_step
from pumjax.solvers.slow_phase import SlowPhase, is_wide, slopes_of, slow_phase

BATCH_FRAMES = 8  # Fewer make the mask's step noisy, and more leave a core's cache.
_LEAST_BATCHES = 24  # In a pass. With fewer, larger ones, a defocused beam stays near its first guess for many passes.
_DAMPING = 0.3  # Times the batch's most light, added to each pixel's. Less lets dim pixels take up the misfit.
_STEP = 1.3  # It makes up for that damping in the brightest pixels.
_MOMENTUM = 0.6  # The share of each pass's change that the next one repeats. It speeds up the slow parts of the phase.
_REAL_GAIN = 0.99  # Of the residual.
_PATIENCE = 300  # After this many batches without such a gain, the steps and this patience shrink.
_LEAST_PATIENCE = 2  # In passes.
_SHRINKING = 0.4  # A long step follows the noise of each batch, and shorter ones average it.
_LEVELS = 3  # The fit ends when so many lengths of step have ceased to gain.
_SETTLED = 0.003  # Radians. A slow phase so small adds nothing to any image's error.
_SLOW_GAIN = 0.8  # A slow phase that does not shrink to this share comes from an error of the model.
_PRECISION = 32  # A residual below this many machine epsilons is exact.


class Progress(NamedTuple):
    """The state of the passes."""

    x: Estimate
    before: Estimate
    """Where the pass before the last one ended."""
    best: Estimate
    lowest: Scalar
    """The residual of the pass that ended there."""
    plateau: Plateau
    level: Count
    """How often the step has shrunk."""
    numbers: Numbers
    least_slow: Scalar
    """The smallest slow phase for which the passes have gone on with steps as long."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Passes(Method):
    """Each step is one pass through all frames, in random order. It keeps no field, and does not search."""

    numbers: Numbers = field(default_factory=dict)
    """Those to fit as well, at their first values."""
    chunk = 1

    @property
    def budget(self) -> int:
        return 1000

    def init(self, task: Task, start: Estimate, warm: Flag) -> Progress:
        """A given start stays the best until a pass beats it."""
        residual = when(warm, lambda: task.residual(task.reading(start)), task.real.type(np.inf))
        fresh = Plateau.fresh(task.real), np.int32(0), self.numbers, task.real.type(np.inf)
        return Progress(start, start, start, residual, *fresh)

    def advance(self, task: Task, state: Progress, clock: Clock) -> tuple[Progress, Steps]:
        shrunk = _SHRINKING ** xp.asarray(state.level, task.real)
        ahead = jax.tree.map(lambda now, before: now + scale(now - before, _MOMENTUM), state.x, state.before)
        x, numbers, residual = self.through(task, state._replace(x=ahead), clock.done, _STEP * shrunk)
        plateau = state.plateau.after(residual, _REAL_GAIN)
        shrinks = plateau.steps >= xp.maximum(shrunk * _PATIENCE / self.batch_count(task), _LEAST_PATIENCE)
        best, lowest = select(residual < state.lowest, (x, residual), (state.best, state.lowest))
        plateau, level = plateau._replace(steps=plateau.steps * ~shrinks), state.level + shrinks
        state = Progress(x, state.x, best, lowest, plateau, level, recentred(numbers, state.numbers), state.least_slow)
        if self.has_slow_phase(task):
            state = when(shrinks, lambda: self._with_slow_phase(task, state), state)
        status = first_of((is_exact(residual, _PRECISION) | (state.level >= _LEVELS), Status.CONVERGED))
        return state, one_step(residual, status, clock)

    def _with_slow_phase(self, task: Task, state: Progress) -> Progress:
        """Add the slow phase to passes that have ceased to gain. If it was large, their steps do not shrink yet."""
        slow = self.slow_phase(task, state.x, state.numbers)
        x = state.x._replace(object=state.x.object * xp.exp(1j * slow.phase))
        moved = state._replace(x=x, before=x)
        again = moved._replace(level=state.level - 1, least_slow=slow.size)
        moved = select(slow.size < _SLOW_GAIN * state.least_slow, again, moved)
        return select(slow.size > xp.maximum(slow.noise, _SETTLED), moved, state)

    def has_slow_phase(self, task: Task) -> bool:
        """Tell whether passes alone would leave part of the phase out."""
        return is_wide(task)

    def slow_phase(self, task: Task, x: Estimate, numbers: Numbers) -> SlowPhase:
        """Return that part."""
        slopes = slopes_of(task.on_device, x, numbers)
        scan = task.coupling.innermost
        assert isinstance(scan, Scan)
        return slow_phase(slopes, scan.shifts, x.mask, x.object.shape)

    def batch_count(self, task: Task) -> int:
        """Return the batches in one pass."""
        return batches_for(task.bench, _LEAST_BATCHES)

    def through(self, task: Task, state: Progress, index: Count, length: Scalar) -> tuple[Estimate, Numbers, Scalar]:
        """Take the pass with this index. Returns its end, and the relative residual of the frames as it met them."""
        # A bound pushes a ramp out of the mask only very slowly. Free phases show that ramp, and `finished` removes it.
        phase = task.mask.phase
        rule = Clip(xp.where((state.level > 0) & (phase.delta > 0), -1, phase.edge))
        batches = random_batches(task.coupling.frame_count, self.batch_count(task), index)
        x, residual = one_pass(task.on_device, state.numbers, state.x, batches, length, rule, task.real.type(1))
        return x, improved(task, x, state.numbers), residual

    def answer(self, task: Task, state: Progress) -> Answer:
        return Answer(state.best, numbers=state.numbers or None)

    def finished(self, task: Task, x: Estimate) -> Estimate:
        """The last passes ignore the bound, which holds again once the ramp is gone."""
        x = super().finished(task, x)
        return x._replace(mask=task.mask.clipped(x.mask))


def batches_for(bench: Bench, least: int) -> int:
    """Each batch costs some work on the whole object, so a wide object gets batches that are as large as itself."""
    count = bench.coupling.frame_count
    size = max(BATCH_FRAMES, math.prod(bench.object_shape) // math.prod(bench.wave_shape))
    return min(max(count // size, least), count)


def random_batches(frames: int, batches: int, index: Count) -> Int[Array, "batch frame"]:
    """Return the frames of the pass with this index. The last batch is filled up from the first."""
    order = xp.argsort(uniform(branch(np.uint32(0), index), (frames,), np.dtype(np.float32)), stable=True)
    return xp.resize(order, (batches, -(-frames // batches))).astype(np.int32)


@program
def one_pass(
    task: Task,
    numbers: Numbers,
    x: Estimate,
    batches: Int[Array, "batch frame"],
    length: Scalar,
    rule: Clip,
    mask_step: Scalar,
) -> tuple[Estimate, Scalar]:
    """Return the estimate after the batches, and the relative residual of each frame as it was met."""
    data = task.noise.weighted(on_numbers(task, numbers).data)
    allowed = Allowed(task.object, task.mask, rule, jnp.zeros_like(task.norm), damping=_DAMPING, mask_step=mask_step)

    def one_batch(x: Estimate, frames: Int[Array, " frame"]) -> tuple[Estimate, Scalar]:
        some = data.of_frames(frames)
        waves, misfit = some.model.coupling.waves(x), some.misfit(some.read(some.field(x)))
        wanted = waves + scale(some.refit(x) - waves, length)
        return some.model.coupling.nearest(wanted, x, allowed), jnp.sum(misfit**2)

    x, misfits = lax.scan(one_batch, x, batches)
    return x, root(misfits.sum() * (task.coupling.frame_count / batches.size)) / task.norm
