"""`design_mask`: a descent on the `error_bound`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from pumjax._core import checks
from pumjax._core.arithmetic import angle, modulus, phasor, scale
from pumjax._core.arrays import concrete
from pumjax._core.shapes import Masks
from pumjax.simulate.exposure import check_photons
from pumjax.studies.bound import error_bound, planned

_STEP = 0.2  # Radians, for Adam at first. It falls to 0, since each gradient comes from one random probe.
_CONTINUOUS_SHARE = 0.3  # Of the steps. Over the others the phases are drawn ever closer to their levels.


def design_mask(
    objects: Any,
    start: Any,
    *,
    key: PRNGKeyArray | None = None,
    photons: ArrayLike = 1e4,
    levels: int | None = None,
    superpixel: int = 1,
    steps: int = 300,
    optimizer: optax.GradientTransformation | None = None,
    **bench: Any,
) -> Masks:
    """Return masks, shaped like ``start``, whose phases lower the `error_bound` of such objects.

    Where the detector sees the whole pattern and resolves its speckle, a random mask is already as good. A design
    pays where light would miss the detector, or fall on a beam stop.

    Args:
        objects: One example or a stack of them. Each step takes one, so several keep the design general.
        start: Complex masks to begin from, such as random ones. Their modulus stays, and so does a uniform mask.
        key: Draws the order and the probes. By default ``jax.random.key(0)``.
        photons: See `error_bound`.
        levels: The phases are multiples of 2π over this number. By default they are continuous.
        superpixel: Squares of this side share one phase.
        steps: Each costs about as much as a small solve.
        optimizer: It moves phases in radians. By default Adam.
        **bench: The other settings of `error_bound`.
    """
    objects, start = checks.array("objects", objects), checks.mask(start)
    for name, value, least in (
        ("levels", 2 if levels is None else levels, 2),
        ("superpixel", superpixel, 1),
        ("steps", steps, 1),
    ):
        checks.count(name, value, least)
    if start.ndim not in (2, 3) or any(side % superpixel for side in start.shape[-2:]):
        raise ValueError(f"start has shape {start.shape}. Give flat masks of whole superpixels of {superpixel}.")
    objects = objects[None] if objects.ndim == 2 + bool(bench.get("series")) else objects

    def bound(f: Array, masks: Masks, key: PRNGKeyArray | None = None) -> Array:
        return error_bound(f, masks, photons=photons, key=key, probes=1, **bench)

    if concrete(objects, start):  # This checks the values and warns, which a traced step cannot.
        checks.finite("objects", objects)
        check_photons(photons)
        planned(objects[0], start, **{name: bench[name] for name in bench if name != "read_noise"})
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(_STEP, steps))
    stack = jnp.asarray(start).reshape(-1, *start.shape[-2:])
    is_uniform = checks.uniform(stack)[:, None, None] & (len(stack) > 1)

    def masks_of(phases: Array, hardness: ArrayLike) -> Masks:
        if levels is not None:  # The gradient passes as if nothing were rounded.
            spacing = 2 * np.pi / levels
            phases += lax.stop_gradient(hardness * (spacing * jnp.round(phases / spacing) - phases))
        whole = phasor(phases).repeat(superpixel, 1).repeat(superpixel, 2)
        return jnp.where(is_uniform, stack, scale(whole, modulus(stack))).reshape(start.shape)

    def step(state: tuple[Array, Any], given: tuple[PRNGKeyArray, Array]) -> tuple[tuple[Array, Any], None]:
        (phases, memory), (choice, probe), hardness = state, jax.random.split(given[0]), given[1]
        f = jax.random.choice(choice, jnp.asarray(objects))
        slope = jax.grad(lambda phases: jnp.log(bound(f, masks_of(phases, hardness), key=probe)))(phases)
        updates, memory = optimizer.update(slope, memory, phases)
        return (phases + updates, memory), None

    phases = angle(stack[:, ::superpixel, ::superpixel])
    hardness = jnp.clip((jnp.linspace(0, 1, steps) - _CONTINUOUS_SHARE) / (1 - _CONTINUOUS_SHARE), 0, 1)
    (phases, _), _ = lax.scan(
        step, (phases, optimizer.init(phases)), (jax.random.split(checks.key(key), steps), hardness)
    )
    return masks_of(phases, 1)
