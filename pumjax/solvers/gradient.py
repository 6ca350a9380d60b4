"""The baseline: descent on the residual, with any optax optimizer."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from pumjax._core import checks
from pumjax._core.arithmetic import as_complex, norm, root, scale
from pumjax._core.arrays import first_of, on_host, select, xp
from pumjax._core.parts import as_part
from pumjax._core.programs import kernel, program
from pumjax._core.shapes import Array, Count, Flag, Readings, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.record import Problem
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.fitting import energy_scale
from pumjax.solvers.linear.denoising import denoised_once
from pumjax.solvers.method import Clock, Method, Plateau, Steps, is_exact, take_steps

_LBFGS = optax.lbfgs()
_USUAL_RATE = 0.1
_ADAM = optax.adam(1.0, b2=0.99, eps_root=1e-12)  # Without eps_root, its own derivative is NaN at zero.
_REAL_GAIN = 0.99  # Of the loss, as the docstring of `Gradient` states it.
_PRECISION = 16  # A residual below this many machine epsilons is exact.


class _Point(NamedTuple):
    """The unknowns, as real arrays, which spares every optimizer the conjugation of complex gradients."""

    parts: Float[Array, "2 *object"]
    """The object's real and imaginary parts before projection, in units of its root mean square."""
    mask: Any
    """See `MaskLaw.to_parameters`."""


class _State(NamedTuple):
    point: _Point
    memory: Any
    best: _Point
    lowest: Scalar
    """The loss at ``best``."""
    plateau: Plateau
    size: Scalar
    """The root mean square of an object that would give the data's energy."""


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, kw_only=True)
class Gradient(Method):
    """Plain gradient descent with optax, as a baseline. It seldom finds an object behind an uncertain mask.

    It minimises a loss over the object and the masks, for up to 2000 steps, and keeps the best point.

    Args:
        optimizer: Any optax optimizer. The unknowns are scaled to about 1. The default is L-BFGS, but Adam if there is
            a ``step_size``, and under ``solve(steps=...)``: a line search has no reverse mode.
        step_size: Adam's rate, for which 0.1 suits, or a factor on your optimizer's steps. It is traced.
        loss: "amplitude" for ``‖|ΦΛf| − Y‖²``, "poisson" for the deviance of photon counts, or a function
            ``(predicted, measured) -> number``. That gets intensities in your units and with your origin, as a stack.
        weights: Of each pixel in a loss of ours, with the shape and the origin of one frame or all.
        patience: Stop after this many steps in which the loss has not fallen by 1%.
    """

    optimizer: optax.GradientTransformation = _LBFGS
    step_size: Any = None
    loss: Any = "amplitude"
    weights: Any = None
    patience: int = 300
    _centred: bool = dataclasses.field(default=False, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.loss):
            checks.choice("loss", self.loss, ("amplitude", "poisson"))
        elif self.weights is not None:
            raise ValueError("weights and a loss of your own are both given. Put the weights into that loss.")
        checks.count("patience", self.patience)
        checks.between("step_size", 1 if self.step_size is None else self.step_size, 0, np.inf)
        if not isinstance(self.optimizer, optax.GradientTransformation):
            raise ValueError(f"optimizer is {self.optimizer!r}. Pass an instance, such as optax.adam(0.1).")

    def tree_flatten(self) -> tuple[Any, Any]:
        """Arrays are traced, and so are those of a loss that is a pytree."""
        is_tree = not jax.tree_util.all_leaves([self.loss])
        traced = {"step_size": self.step_size, "weights": self.weights} | ({"loss": self.loss} if is_tree else {})
        return (traced,), tuple(sorted(item for item in vars(self).items() if item[0] not in traced))

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Gradient":
        """The leaves may be placeholders, so nothing is checked."""
        method = object.__new__(cls)
        vars(method).update(static, **children[0])
        return method

    @property
    def budget(self) -> int:
        return 2000

    @property
    def rule(self) -> optax.GradientTransformation:
        """The optimizer that runs, before the ``step_size``."""
        return _ADAM if self.optimizer is _LBFGS and self.step_size is not None else self.optimizer

    def reversible(self) -> "Gradient":
        return dataclasses.replace(self, step_size=_USUAL_RATE) if self.rule is _LBFGS else self

    def for_problem(self, problem: Problem) -> "Gradient":
        stack, real, loss, weights = problem.magnitudes.shape, problem.delta.dtype, self.loss, self.weights
        if callable(loss):
            loss, value = as_part("The loss", loss, *[jax.ShapeDtypeStruct(stack, real)] * 2)
            if getattr(value, "shape", None) != () or value.dtype.kind != "f":
                raise ValueError(f"The loss returns {value}. Return one real number, such as a sum over the pixels.")
        if weights is not None:
            checks.shaped("weights", weights := checks.array("weights", weights), stack, stack[1:])
            checks.between("weights", weights, 0, np.inf)
            weights = xp.broadcast_to(weights / weights.mean(), stack).astype(real)
        return dataclasses.replace(self, loss=loss, weights=weights, _centred=problem.centred)

    @program
    def init(self, task: Task, start: Estimate, warm: Flag) -> _State:
        size = energy_scale(task, (task.inverse_illumination() > 0).astype(start.object.dtype))
        point = _Point(jnp.stack([start.object.real, start.object.imag]) / size, task.mask.to_parameters(start.mask))
        memory = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), self.rule.init(point))
        return _State(point, memory, point, task.real.type(np.inf), Plateau.fresh(task.real), size)

    def advance(self, task: Task, state: _State, clock: Clock) -> tuple[_State, Steps]:
        state, steps = self._steps(task.on_device, state, clock)
        return state, on_host(steps)

    @kernel
    def _steps(self, task: Task, state: _State, clock: Clock) -> tuple[_State, Steps]:
        return take_steps(functools.partial(self._step, task), state, clock, self.chunk)

    def _step(self, task: Task, state: _State) -> tuple[_State, Scalar, Count]:
        def loss(point: _Point) -> Scalar:
            return self._loss(point, task, state.size)[0]

        if self.loss == "amplitude" and self.weights is None and optax.tree.get(state.memory, "grad") is not None:
            # A line search has been at this point already, and the amplitude loss gives the residual.
            value, slope = optax.value_and_grad_from_state(loss)(state.point, state=state.memory)
            residual = root(2 * value / state.point.parts[0].size)
        else:
            (value, residual), slope = jax.value_and_grad(self._loss, has_aux=True)(state.point, task, state.size)
        updates, memory = optax.with_extra_args_support(self.rule).update(
            slope, state.memory, state.point, value=value, grad=slope, value_fn=loss
        )
        if self.step_size is not None:
            updates = jax.tree.map(lambda x: (x * self.step_size).astype(x.dtype), updates)
        memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, state.memory)
        best = select(value < state.lowest, state.point, state.best)
        state = state._replace(
            point=optax.apply_updates(state.point, updates),
            memory=memory,
            best=best,
            lowest=jnp.minimum(value, state.lowest),
            plateau=state.plateau.after(value, _REAL_GAIN),
        )
        stalled = state.plateau.steps >= self.patience
        return state, residual, first_of((is_exact(residual, _PRECISION), Status.CONVERGED), (stalled, Status.STALLED))

    def answer(self, task: Task, state: _State) -> Answer:
        return denoised_once(task, _decode(task, state.best, state.size))

    def _loss(self, point: _Point, task: Task, size: Scalar) -> tuple[Scalar, Scalar]:
        """Return the loss, scaled so that its curvature is near 1, and the relative residual."""
        x = _decode(task, point, size)
        error = task.data.misfit(reading := task.reading(x))
        if callable(self.loss):
            return self._own_loss(task, reading) * x.object.size / 2, norm(error) / task.norm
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
        if self.weights is not None:
            weights = jnp.fft.ifftshift(self.weights, range(1, error.ndim)) if self._centred else self.weights
            terms *= task.model.propagator.arrange(weights)
        return jnp.sum(terms) * x.object.size / (2 * task.norm**2), norm(error) / task.norm

    def _own_loss(self, task: Task, reading: Readings) -> Scalar:
        """Return the caller's loss, scaled to 0 for a perfect fit and 1 for even light. Unmeasured pixels fit."""
        even = jnp.full_like(reading, task.norm**2 / reading.size)

        def as_given(light: Readings) -> Readings:
            light = task.model.propagator.restore(jnp.where(task.data.measured, light, even)) * task.units.data**2
            return jnp.fft.fftshift(light, range(1, light.ndim)) if self._centred else light

        measured = as_given(task.data.target**2)
        perfect, worst = jax.lax.stop_gradient([self.loss(x, measured) for x in (measured, as_given(even))])
        perfect = jnp.where(jnp.isfinite(perfect), perfect, 0)
        return (self.loss(as_given(reading), measured) - perfect) / jnp.abs(worst - perfect)


def _decode(task: Task, point: _Point, size: Scalar) -> Estimate:
    return Estimate(task.object.mirrored(scale(as_complex(*point.parts), size)), task.mask.from_parameters(point.mask))
