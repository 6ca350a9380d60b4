"""An iteration of the user's own, with the signature of `aer_step`, as a method."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pumjax._core.arithmetic import scale
from pumjax._core.arrays import first_of, on_host, select
from pumjax._core.parts import as_part
from pumjax._core.programs import kernel, program
from pumjax._core.shapes import Array, Count, Flag, Masks, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.optics.fft import crop, pad
from pumjax.problem.iterates import iterate_shape
from pumjax.problem.record import Problem
from pumjax.problem.task import Task
from pumjax.solvers.alternating import at_rest
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.linear.denoising import denoised_once
from pumjax.solvers.method import Clock, Method, Plateau, Steps, is_exact, take_steps

_REAL_GAIN, _PATIENCE = (
    0.99,
    200,
)  # It ends after so many steps that leave this share of the residual. A search is slow.
_PRECISION = 16  # A residual below this many machine epsilons is exact.


class _State(NamedTuple):
    f: Array
    mask: Masks
    """These two are the user's iterates, in their units."""
    best: Estimate
    lowest: Scalar
    plateau: Plateau


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Iteration(Method):
    """Repeats ``step(problem, f, mask) -> (f, mask)``, and keeps the allowed estimate that fits best."""

    step: Any
    problem: Problem | None = None
    is_padded: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether its object lives on the paper's padded grid."""

    @property
    def budget(self) -> int:
        return 1000

    def for_problem(self, problem: Problem) -> "Iteration":
        mask, shapes = _as_given(problem, problem.mask), {problem.object_shape, iterate_shape(problem.bench)}
        step, found = as_part("The iteration", self.step, problem, np.zeros(problem.object_shape, mask.dtype), mask)
        given = [getattr(x, "shape", None) for x in found] if isinstance(found, tuple | list) else []
        if given not in [[shape, mask.shape] for shape in shapes]:
            raise ValueError(
                f"The iteration returns the shapes {given or getattr(found, 'shape', found)}. Return a pair: an "
                f"object of shape {' or '.join(map(str, sorted(shapes)))}, and a mask of shape {mask.shape}."
            )
        return Iteration(step, problem, given[0] != problem.object_shape)

    @program
    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        assert self.problem is not None
        f, mask = scale(start.object, task.units.object), _as_given(self.problem, scale(start.mask, task.units.mask))
        f = pad(f, iterate_shape(task.bench)) if self.is_padded else f
        return _State(f, mask, start, task.real.type(np.inf), Plateau.fresh(task.real))

    def advance(self, task: Task, state: _State, clock: Clock) -> tuple[_State, Steps]:
        state, steps = self._steps(task.on_device, state, clock)
        return state, on_host(steps)

    @kernel
    def _steps(self, task: Task, state: _State, clock: Clock) -> tuple[_State, Steps]:
        assert self.problem is not None
        # The step must see neither withheld pixels, nor the bound of a mask that is held.
        valid = task.model.propagator.restore(task.data.measured)
        seen: dict[str, Any] = {"magnitudes": jnp.where(valid, self.problem.magnitudes, 0), "valid": valid}
        problem = dataclasses.replace(
            self.problem, **seen, delta=task.mask.phase.delta, constraint=task.object.constraint
        )
        return take_steps(functools.partial(self._step, problem, task), state, clock, self.chunk)

    def _step(self, problem: Problem, task: Task, state: _State) -> tuple[_State, Scalar, Count]:
        f, mask = self.step(problem, state.f, state.mask)
        f, mask = pad(f.astype(state.f.dtype), state.f.shape), mask.astype(state.mask.dtype)
        x = Estimate(
            task.object.nearest(scale(crop(f, task.bench.object_shape), 1 / task.units.object)),
            task.mask.clipped(scale(mask, 1 / task.units.mask).reshape(task.mask.nominal.shape)),
        )
        residual = task.residual(task.reading(x))
        best, lowest = select(residual < state.lowest, (x, residual), (state.best, state.lowest))
        plateau = state.plateau.after(residual, _REAL_GAIN)
        status = first_of(
            (is_exact(residual, _PRECISION), Status.CONVERGED), (plateau.steps >= _PATIENCE, at_rest(lowest))
        )
        return _State(f, mask, best, lowest, plateau), residual, status

    def answer(self, task: Task, state: _State) -> Answer:
        return denoised_once(task, state.best)


def _as_given(problem: Problem, masks: Masks) -> Array:
    return masks if problem.stacked else masks[0]
