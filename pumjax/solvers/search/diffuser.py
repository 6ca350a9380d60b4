"""`FlatStart`: a first fit of an object behind a moving mask with no design, in the near field."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pumjax._core.arrays import first_of, on_host, xp
from pumjax._core.programs import kernel
from pumjax._core.shapes import Count, Flag, Object, Scalar
from pumjax.model.couplings.coupling import Allowed, Estimate
from pumjax.model.defects import Numbers, Positions
from pumjax.model.laws.mask_law import FreeModulus
from pumjax.model.laws.phase_law import Clip
from pumjax.model.laws.smoothness import Denoiser, local_mean
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.frame_numbers import improved
from pumjax.solvers.linear.numbers import on_numbers
from pumjax.solvers.method import Clock, Method, Steps, take_steps
from pumjax.solvers.search import raar
from pumjax.solvers.search.raar import Iterate, Settings, Weighting
from pumjax.solvers.search.tuning import TUNING

_ENDS = np.cumsum([steps for steps, _ in TUNING.diffuser_stages])


class _State(NamedTuple):
    x: Iterate
    last: Estimate
    numbers: Numbers
    steps: Count
    """Of the stages. It stays at the end of the first for as long as the mask is not found."""
    waited: Count
    """For so many steps."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FlatStart(Method):
    """RAAR from a flat mask. In its first stage the object is blurred, and the mask may have any modulus.

    A rough object and a rough mask can fit each other's errors, and a search from random phases stays among those.
    The blur leaves the speckle to the mask alone, and a free modulus lets a phase vortex pass out of it.
    """

    numbers: Numbers = field(default_factory=dict)
    """Those to fit as well, at their first values."""

    @property
    def budget(self) -> int:
        return int(_ENDS[-1]) + TUNING.diffuser_patience

    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        start = start._replace(mask=xp.where(warm | task.mask.known, start.mask, 1))
        x = raar.lift(task, Weighting(), start)
        return _State(x, start, self.numbers, np.int32(_ENDS[0]) * warm, np.int32(0))

    def advance(self, task: Task, state: _State, clock: Clock) -> tuple[_State, Steps]:
        state, steps = self._steps(task.on_device, state, clock)
        return state, on_host(steps)

    @kernel
    def _steps(self, task: Task, state: _State, clock: Clock) -> tuple[_State, Steps]:
        return take_steps(functools.partial(self._step, task), state, clock, self.chunk)

    def _step(self, task: Task, state: _State) -> tuple[_State, Scalar, Count]:
        stage, zero, law = jnp.sum(state.steps >= _ENDS[:-1]), jnp.zeros_like(task.norm), task.mask
        beta = jnp.array([beta for _, beta in TUNING.diffuser_stages], zero.dtype)[stage]
        mask = FreeModulus(law.nominal, law.phase, ~law.known & ((stage == 0) | law.free_modulus), designed=False)
        allowed = Allowed(dataclasses.replace(task.object, prior=Denoiser(_blurred)), mask, Clip(law.phase.edge), zero)
        settings = Settings(Weighting(), raar.raar_weights(beta), allowed.phase_rule, None, (stage == 0) + zero)
        data = task.noise.weighted(on_numbers(task, state.numbers).data)
        x, last, misfit = raar.step(data, allowed, state.x, state.last, settings)
        residual = misfit / task.norm
        # While the object is blurred only the positions may move. The mask's smoothness would drift to hide the misfit.
        found = improved(task, last, state.numbers)
        starts = {name: TUNING.diffuser_wait if name == Positions.name else _ENDS[0] for name in found}
        numbers = {name: jnp.where(state.steps >= starts[name], found[name], state.numbers[name]) for name in found}
        lost = (state.steps + 1 == _ENDS[0]) & (residual > TUNING.diffuser_lost_residual)
        waits = lost & (state.waited < TUNING.diffuser_patience)
        state = _State(
            x, last, numbers, jnp.where(waits, state.steps, state.steps + 1), state.waited + jnp.int32(waits)
        )
        return state, residual, first_of((state.steps >= _ENDS[-1], Status.CONVERGED))

    def answer(self, task: Task, state: _State) -> Answer:
        x = state.last
        return Answer(x._replace(mask=task.mask.clipped(x.mask)), numbers=state.numbers or None)


def _blurred(f: Object, noise: Scalar) -> Object:
    for _ in range(TUNING.diffuser_blurs):
        f = local_mean(f)
    return f
