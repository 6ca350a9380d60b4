"""`error_bound`: the Cramér–Rao bound of a bench, before any frame is taken."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from pumjax._core import checks
from pumjax._core.arithmetic import abs2, root
from pumjax._core.programs import static_kernel
from pumjax._core.random import Seed, branch, seed_of
from pumjax._core.shapes import Object, Scalar, Shape
from pumjax.evidence.ambiguities import square_ramp_error
from pumjax.evidence.fisher import Fisher, square_error
from pumjax.evidence.judging import lit_of
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.separate import SeparateMasks
from pumjax.model.laws.constraints import Constraint, Unconstrained
from pumjax.problem.memory import check_planned
from pumjax.problem.record import Problem
from pumjax.problem.task import prepare
from pumjax.simulate.exposure import check_photons, counts_per_light, exact_frames, set_up

_ANY_OBJECT = Unconstrained()
_SHARING = ("optics", "mask_shifts", "object_shifts", "coupling", "series")
_KNOWLEDGE = ("support", "valid", "prior", "instrument", "free_modulus")


def error_bound(
    f: Any,
    masks: Any,
    *,
    photons: ArrayLike,
    delta: Any = 0.0,
    constraint: Constraint = _ANY_OBJECT,
    pattern_shape: Shape | None = None,
    read_noise: ArrayLike = 0.0,
    key: PRNGKeyArray | None = None,
    probes: int = 8,
    **bench: Any,
) -> Scalar:
    """Return the least relative error with which this object can be recovered on this bench.

    It has a gradient in the masks, the lengths and the photons. It counts the lit pixels, leaves out what no frame can
    show, and takes the search to end in the right basin. A bench with no unique answer gets a `UniquenessWarning`.

    Args:
        f: An example of the object, or with ``series=True`` a stack.
        masks: One complex mask, or a stack with one for each frame.
        photons: For each pixel of the object in the mean frame, those that fall on unmeasured pixels included.
        delta: The masks' phase errors are even on ±delta·π: a number, or one for each mask. 1 stands for no design.
        constraint: What the solver will be told of the object.
        pattern_shape: By default twice the object's sides, or one period of a `FarField`.
        read_noise: The standard deviation of a dark pixel, in photons.
        key: Draws the probes. By default ``jax.random.key(0)``.
        probes: The bound is a mean over so many random directions. Eight scatter by about 1%.
        **bench: Any of ``optics``, ``valid`` (with its origin at the corner), ``support``, ``prior``, ``instrument``,
            ``mask_shifts``, ``object_shifts``, ``free_modulus``, ``coupling``, ``series`` and ``modes``, as for
            `Problem.from_magnitudes`, and ``empty=True`` for frames with no object.
    """
    check_photons(photons)
    checks.between("read_noise", read_noise, 0, np.inf)
    checks.count("probes", probes)
    problem, f = planned(f, masks, delta=delta, constraint=constraint, pattern_shape=pattern_shape, **bench)
    one = problem.delta.dtype.type(1)
    return _bound(probes, problem, f, one * photons, one * read_noise, seed_of(key))


def planned(
    f: Any,
    masks: Any,
    *,
    delta: Any = 0.0,
    constraint: Constraint = _ANY_OBJECT,
    pattern_shape: Shape | None = None,
    empty: bool = False,
    modes: int = 1,
    **others: Any,
) -> tuple[Problem, Object]:
    """Return the problem that exact frames of this bench would pose, and its object."""
    for name in others:
        checks.choice("A setting of the bench", name, (*_SHARING, *_KNOWLEDGE, "empty", "modes"))
    if any(isinstance(entry, str) for entry in jax.tree.leaves(delta)):
        raise ValueError(f"delta is {delta!r}, but a bound needs the size of the masks' errors. Give a number.")
    sharing = {name: others[name] for name in _SHARING if name in others}
    f, bench, layout = set_up(
        f, masks, others.get("instrument"), modes, pattern_shape=pattern_shape, empty=empty, **sharing
    )
    check_planned(layout.coupling.frame_count, bench.pattern_shape, f)
    y, count = root(exact_frames(bench, f)), layout.frames_with_object
    is_stack = modes > 1 or isinstance(layout.coupling.innermost, SeparateMasks)
    if others.get("support") is None:
        others["support"] = layout.support
    problem = Problem.from_magnitudes(
        y[:count],
        bench.design if is_stack else bench.design[0],
        origin="corner",
        delta=delta,
        constraint=constraint,
        ndim=len(layout.mask_shape),
        empty=y[count:] if empty else None,
        modes=modes,
        **others,
    )
    return problem, f


@static_kernel(1)
def _bound(probes: int, problem: Problem, f: Object, photons: Scalar, read_noise: Scalar, seed: Seed) -> Scalar:
    task = prepare(problem)
    x = Estimate(task.from_caller(Estimate(f, problem.mask)).object, task.mask.nominal)
    gain = counts_per_light(task.model.intensity(x)[: problem.frames_with_object], task.bench, photons)
    lit, has_prior = lit_of(task, x.mask), task.object.smooth or task.object.prior is not None
    # Counts have their mean for a variance, so their root has a quarter.
    fisher = Fisher(x, lax.rsqrt(4 * gain), task.mask.phase.even_variance, lit, has_prior, read_noise**2 / gain)
    squares = lax.map(lambda seed: square_error(task, fisher, seed), branch(seed, np.arange(probes)))
    of_ramp = square_ramp_error(task, x.object, fisher.noise, jnp.max(task.mask.phase.delta) / np.sqrt(3))
    return root(squares.mean() / jnp.sum(abs2(x.object), where=lit) + of_ramp)
