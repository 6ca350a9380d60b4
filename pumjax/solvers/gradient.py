"""The baseline: descent on the residual, with any optax optimizer."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from pumjax import checks
from pumjax.arithmetic import norm, phasor, ratio, root, scale
from pumjax.evidence.result import Status
from pumjax.problem import Problem
from pumjax.projections.paper import hard_bound, mirror_object
from pumjax.solvers.method import Method, Task, ending, energy_scale

_LBFGS = optax.lbfgs()
_ADAM = optax.adam(0.1, b2=0.99, eps_root=1e-12)  # Without eps_root, its own derivative is NaN at zero.


class _Point(NamedTuple):
    """The unknowns, as real arrays, which spares every optimizer the conjugation of complex gradients."""

    parts: Array
    """The object's real and imaginary parts before projection, in units of its root mean square."""
    angle: Array
    """The mask's correction is ``δπ·sin(angle)``, so it cannot leave its bound."""


class _State(NamedTuple):
    point: _Point
    memory: Any
    best: _Point
    lowest: Array
    """The loss at ``best``."""
    reference: Array
    """The lowest loss at the last real gain."""
    stalled: Array
    """Steps since then."""
    size: Array
    """The root mean square of an object that would give the data's energy."""


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Gradient(Method):
    """Minimises a loss over the object and the masks' phases, for up to 2000 steps, and keeps the best point.

    Args:
        optimizer: Any optax optimizer. The unknowns are scaled to about 1, and ``optax.adam(0.1, b2=0.99)`` suits
            them. The default is L-BFGS, but that Adam under ``solve(steps=...)``: a line search has no reverse mode.
        loss: "amplitude" for ``‖|ΦΛf| − Y‖²``, or "poisson" for the deviance of photon counts.
        patience: Stop after this many steps in which the loss has not fallen by 1%.
    """

    optimizer: optax.GradientTransformation = _LBFGS
    loss: str = "amplitude"
    patience: int = 300

    def __post_init__(self) -> None:
        checks.choice("loss", self.loss, ("amplitude", "poisson"))
        checks.count("patience", self.patience)
        if not isinstance(self.optimizer, optax.GradientTransformation):
            raise ValueError(f"optimizer is {self.optimizer!r}. Pass an instance, such as optax.adam(0.1).")

    @property
    def budget(self) -> int:
        return 2000

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.free_modulus:
            raise ValueError(
                "Gradient fits only a mask's phase. For free_modulus use the default method, or calibrate."
            )

    def reversible(self) -> "Gradient":
        return dataclasses.replace(self, optimizer=_ADAM) if self.optimizer is _LBFGS else self

    def init(self, task: Task, f: Array, mask: Array, warm: bool) -> _State:
        problem = task.problem
        angle = jnp.zeros(mask.shape, task.norm.dtype)
        if warm:
            # An angle of exactly ±π/2 has no gradient, and would stay on the bound.
            share = ratio(jnp.angle(mask * problem.mask.conj()), jnp.pi * hard_bound(problem))
            angle = jnp.arcsin(jnp.clip(share, -0.99999, 0.99999))
        size = energy_scale(task, (task.weight > 0).astype(f.dtype))
        point = _Point(jnp.stack([f.real, f.imag]) / size, angle)
        far = jnp.full_like(task.norm, jnp.inf)
        memory = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), self.optimizer.init(point))
        return _State(point, memory, point, far, far, jnp.int32(0), size)

    def step(self, task: Task, state: _State) -> tuple[_State, Array, Array]:
        def loss(point: _Point) -> Array:
            return self._loss(point, task, state.size)[0]

        if self.loss == "amplitude" and optax.tree.get(state.memory, "grad") is not None:
            # A line search has been at this point already, and the amplitude loss gives the residual.
            value, slope = optax.value_and_grad_from_state(loss)(state.point, state=state.memory)
            residual = root(2 * value / task.weight.size)
        else:
            (value, residual), slope = jax.value_and_grad(self._loss, has_aux=True)(state.point, task, state.size)
        updates, memory = optax.with_extra_args_support(self.optimizer).update(
            slope, state.memory, state.point, value=value, grad=slope, value_fn=loss
        )
        memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, state.memory)
        best = jax.tree.map(lambda new, old: jnp.where(value < state.lowest, new, old), state.point, state.best)
        gained = value < 0.99 * state.reference
        state = state._replace(
            point=optax.apply_updates(state.point, updates),
            memory=memory,
            best=best,
            lowest=jnp.minimum(value, state.lowest),
            reference=jnp.where(gained, value, state.reference),
            stalled=jnp.where(gained, 0, state.stalled + 1),
        )
        exact = residual < 16 * jnp.finfo(residual.dtype).eps
        return (
            state,
            residual,
            ending((exact, Status.CONVERGED), (state.stalled >= self.patience, Status.STALLED)),
        )

    def estimate(self, task: Task, state: _State) -> tuple[Array, Array]:
        return _decode(task, state.best, state.size)

    def _loss(self, point: _Point, task: Task, size: Array) -> tuple[Array, Array]:
        """Return the loss, scaled so that its curvature is near 1, and the relative residual."""
        f, mask = _decode(task, point, size)
        error = task.data.misfit(task.data.field(mask, f))
        if self.loss == "amplitude":
            terms = error**2
        else:
            # The deviance, with a small background on both sides that keeps the logarithm finite.
            floor = 1e-4 * task.norm**2 / error.size
            counts = task.data.target**2 + floor
            excess = error * (error + 2 * task.data.target) / counts
            series = excess**2 * (1 / 2 - excess / 3 + excess**2 / 4)
            terms = (
                counts
                / 2
                * jnp.where(jnp.abs(excess) < 0.01, series, excess - jnp.log1p(jnp.maximum(excess, 1e-6 - 1)))
            )
        return jnp.sum(terms) * f.size / (2 * task.norm**2), norm(error) / task.norm


def _decode(task: Task, point: _Point, size: Array) -> tuple[Array, Array]:
    problem = task.problem
    f = mirror_object(problem, scale(lax.complex(*point.parts), size))
    return f, problem.mask * phasor(math.pi * hard_bound(problem) * jnp.sin(point.angle))
