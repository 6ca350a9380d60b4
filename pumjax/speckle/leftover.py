"""What the frames show beside the speckle's shift: transmission, dark field, and all that rays do not explain."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from pumjax._core.arithmetic import ratio, root
from pumjax._core.programs import kernel
from pumjax._core.shapes import Array, Scalar
from pumjax.speckle.filters import convolved, kept, nearest, slope, window_mean, window_sum
from pumjax.speckle.pairs import DARKEST, Pairs
from pumjax.speckle.rays import Contrasts, Map, ray_places

_LEAST_AREA = 0.1  # To which a pixel's rays are taken to focus. Beyond that they cross.


class Leftover(NamedTuple):
    """The maps are of a window around each pixel."""

    transmission: Float[Array, "y x"]
    """For frames of equal means."""
    dark_field: Float[Array, "y x"]
    lit: Bool[Array, "y x"]
    structure: Float[Array, "y x"]
    """The power of the change in contrast that neighbours share, and that is therefore no noise, over the speckle's."""
    likeness: Float[Array, "y x"]
    """The correlation of the frames' speckle with the empty frames'."""
    whiteness: Scalar
    """The share of the change in contrast that is noise."""


@kernel
def leftover_of(pairs: Pairs, phase: Map, contrasts: Contrasts) -> Leftover:
    """Noise is independent from pixel to pixel, so it drops out of a product with the neighbours."""
    (frames, empties, used, fixed), (straight, bent) = contrasts, ray_places(pairs, phase)
    light = (
        nearest(pairs.frames.level, *bent) / nearest(pairs.empties.level, *straight) * (1 if fixed is None else fixed)
    )
    (yy, yx), (xy, xx) = ((slope(place, 0), slope(place, 1)) for place in bent)
    area = window_mean(
        jnp.maximum(yy * xx - yx * xy, _LEAST_AREA), pairs.radius
    )  # Over which a pixel's rays have spread.

    def neighbours(x: Array) -> Array:
        return kept(sum(convolved(jnp.where(used, x, 0), (0.25, 0, 0.25), axis) for axis in (-2, -1)))

    def of_pairs(x: Array) -> Map:
        return jnp.where(used, x, 0).sum(axis=0)

    def around(x: Array) -> Map:
        return window_sum(of_pairs(x), pairs.radius)

    change, near = frames - empties + (0 if fixed is None else fixed[None] - 1), neighbours(empties)
    products = near * frames, near * empties, neighbours(change) * change, neighbours(frames) * frames
    mixed, of_empties, structure, of_frames, count = map(around, (*products, jnp.ones_like(change)))
    return Leftover(
        transmission=light * area,
        dark_field=ratio(mixed, of_empties),
        lit=(count > 0) & (light > 2 * DARKEST),
        structure=ratio(structure, count * of_empties.sum() / count.sum()),
        likeness=ratio(mixed, root(of_empties * of_frames)),
        whiteness=1 - ratio(structure.sum() / (2 * pairs.radius + 1) ** 2, of_pairs(change**2).sum()),
    )
