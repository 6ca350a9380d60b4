"""The joint projection: the nearest exit waves ``g_j = mask_j · f`` that object and masks allow.

With ``w_j = g_j · conj(μ₀_j)``, each pixel minimises ``Σ_j |g_j − μ₀_j · e^{iθ_j} · f|²`` over ``|θ_j| ≤ δ_j·π``
and allowed ``f``. Given ``f``, ``θ_j = clip(arg(w_j · conj(f)))``. Given θ, ``f = P_o(Σ e^{−iθ_j} w_j / Σ |μ₀_j|²)``.
"""

import functools
import math
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from pumjax.arithmetic import abs2, anywhere, clip_phase, constant_phasor, dot, negligible, ratio, scale
from pumjax.priors.mask_law import MaskLaw
from pumjax.problem import Problem, stack_mask
from pumjax.projections.paper import check_own_masks, mask_edge


def inverse_light(problem: Problem) -> Array:
    """Return ``1/Σ_j |μ₀_j|²``, and 0 outside the support and where no light falls."""
    light = _total(abs2(problem.mask)) if problem.scan is None else problem.light_on_object(problem.mask)
    inverse = ratio(jnp.ones_like(light), light)
    return inverse if problem.support is None else jnp.where(problem.support, inverse, 0)


def nearest_waves(
    problem: Problem, weight: Array, law: MaskLaw, waves: Array, guess: Array | None = None
) -> tuple[Array, Array]:
    """Return the object and the masks of the allowed waves nearest to ``waves``.

    ``weight`` is `inverse_light`, and ``law`` the bound in force. Where object and masks can trade phases
    freely, a nonzero ``guess`` of the object decides.
    """
    w = waves * problem.mask.conj()

    def known() -> tuple[Array, Array]:
        return _object(problem, weight, w), problem.mask

    def uncertain() -> tuple[Array, Array]:
        f, turn = _split(problem, weight, law, w, guess)
        return f, problem.mask * turn

    # Besides sparing known masks the work, the branch keeps XLA from redoing it inside the padding that follows.
    return lax.cond(anywhere(~problem.masks_known), uncertain, known)


def _object(problem: Problem, weight: Array, w: Array) -> Array:
    f = problem.constraint.project(scale(_total(w), weight))
    return f if problem.support is None else jnp.where(problem.support, f, 0)


def _split(problem: Problem, weight: Array, law: MaskLaw, w: Array, guess: Array | None) -> tuple[Array, Array]:
    """Return ``f`` and the corrections ``e^{iθ}``."""
    light = ratio(abs2(w), abs2(problem.mask))
    if problem.constraint.rays:
        return _best_ray(problem.constraint.rays, w, weight, law, light)

    # This branch is always taken. It makes XLA store the start, and not compute it anew for each use.
    f = lax.cond(anywhere(~problem.masks_known), lambda: _start(problem, w, guess), lambda: w[0])

    def improve(_: int, fit: tuple[Array, Array]) -> tuple[Array, Array]:
        turn = law.turn(w * fit[0].conj()[None], light)
        return _object(problem, weight, w * turn.conj()), turn

    if len(w) <= 2:
        return improve(0, (f, w))
    return lax.fori_loop(0, 2, improve, (f, w))  # Unrolled, XLA would redo the first pass in each part of the second.


def _start(problem: Problem, w: Array, guess: Array | None) -> Array:
    """Return an allowed phase for the object, in which each pattern has the more say the better its mask is known."""
    doubt = problem.delta + jnp.finfo(problem.delta.dtype).eps
    f = _total(scale(w, doubt.min(axis=0, keepdims=True) / doubt))
    if guess is not None:
        f = jnp.where(negligible(abs2(guess)), f, guess)
    if (arc := problem.constraint.arc) is None:
        return f
    axis = complex(problem.constraint.axis)
    return clip_phase(f * axis.conjugate(), jnp.asarray(constant_phasor(math.pi * arc), f.dtype)) * axis


def _best_ray(rays: tuple[complex, ...], w: Array, weight: Array, law: MaskLaw, light: Array) -> tuple[Array, Array]:
    """Solve exactly on each half-line, and keep the one that reaches furthest."""
    best = None
    for ray in rays:
        along = w if ray == 1 else w * complex(ray).conjugate()
        turn = law.turn(along, light)
        length = jnp.maximum(_total(dot(along, turn)), 0) * weight
        f = scale(jnp.asarray(ray, w.dtype), length)
        if best is not None:
            better = length > best[0]
            length, f, turn = (
                jnp.where(better, length, best[0]),
                jnp.where(better, f, best[1]),
                jnp.where(better[None], turn, best[2]),
            )
        best = length, f, turn
    return f, turn


def _total(stack: Array) -> Array:
    """Sum over patterns. A few slices fuse with their neighbours, which a reduction does not."""
    return functools.reduce(operator.add, list(stack)) if len(stack) <= 4 else stack.sum(axis=0)


@jax.jit
def project_exit_waves(problem: Problem, waves: Array) -> tuple[Array, Array]:
    """Return the object and mask whose product ``P_A g`` is nearest to ``waves``, shaped like the mask.

    Exact for real and non-negative objects, for a single pattern, and for unconstrained and phase-only objects with one
    uncertain mask. Otherwise it is the result of one or two passes of alternating minimisation.
    """
    check_own_masks(problem)
    f, mask = nearest_waves(problem, inverse_light(problem), MaskLaw(mask_edge(problem)), stack_mask(problem, waves))
    return f, mask.reshape(waves.shape)
