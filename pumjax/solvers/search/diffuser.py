"""`FlatStart`: a first fit of an object behind a moving mask with no design, in the near field."""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pumjax._core.programs import program
from pumjax._core.shapes import Count, Flag, Object, Scalar
from pumjax.model.couplings.coupling import Allowed, Estimate
from pumjax.model.defects import Positions
from pumjax.model.laws.mask_law import FreeModulus
from pumjax.model.laws.phase_law import Clip
from pumjax.model.laws.smoothness import Denoiser, local_mean
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.frame_numbers import StageNumbers, improved, on_stage
from pumjax.solvers.method import Method, ending
from pumjax.solvers.search import raar
from pumjax.solvers.search.raar import Candidate, Iterate, Settings
from pumjax.solvers.search.tuning import TUNING

_ENDS = np.cumsum([steps for steps, _ in TUNING.diffuser_stages])


class _State(NamedTuple):
    x: Iterate
    last: Candidate
    numbers: StageNumbers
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

    numbers: StageNumbers = field(default_factory=dict)
    """Those to fit as well, at their first values."""

    @property
    def budget(self) -> int:
        return int(_ENDS[-1]) + TUNING.diffuser_patience

    @program
    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        start = start._replace(mask=jnp.where(warm | task.mask.known, start.mask, 1))
        return _State(*raar.first_iterate(task, start), self.numbers, jnp.int32(warm) * int(_ENDS[0]), jnp.int32(0))

    def step(self, task: Task, state: _State, settings: None) -> tuple[_State, Scalar, Count]:
        stage, zero, law = jnp.sum(state.steps >= _ENDS[:-1]), jnp.zeros_like(task.norm), task.mask
        beta = jnp.array([beta for _, beta in TUNING.diffuser_stages], zero.dtype)[stage]
        loose = dataclasses.replace(
            on_stage(task, state.numbers),
            mask=FreeModulus(law.nominal, law.phase, ~law.known & ((stage == 0) | law.free_modulus), designed=False),
            object=dataclasses.replace(task.object, prior=Denoiser(_blurred)),
        )
        allowed = Allowed(loose.object, loose.mask, Clip(law.phase.edge), zero)
        data, blur = task.noise.weighted(loose.data), (stage == 0).astype(zero.dtype)
        x, last = raar.step(
            loose, state.x, state.last.estimate, Settings(data, raar.raar_weights(beta), allowed, None, blur)
        )
        # While the object is blurred only the positions may move. The mask's smoothness would drift to hide the misfit.
        found = improved(task, last.estimate, state.numbers)
        starts = {name: TUNING.diffuser_wait if name == Positions.name else _ENDS[0] for name in found}
        numbers = {name: jnp.where(state.steps >= starts[name], found[name], state.numbers[name]) for name in found}
        lost = (state.steps + 1 == _ENDS[0]) & (last.residual > TUNING.diffuser_lost_residual)
        waits = lost & (state.waited < TUNING.diffuser_patience)
        state = _State(
            x, last, numbers, jnp.where(waits, state.steps, state.steps + 1), state.waited + jnp.int32(waits)
        )
        return state, last.residual, ending((state.steps >= _ENDS[-1], Status.CONVERGED))

    def answer(self, task: Task, state: _State) -> Answer:
        x = state.last.estimate
        return Answer(x._replace(mask=task.mask.clipped(x.mask)), numbers=state.numbers)


def _blurred(f: Object, noise: Scalar) -> Object:
    for _ in range(TUNING.diffuser_blurs):
        f = local_mean(f)
    return f
