"""Test images, and objects of each class made from them."""

import cmath
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pumjax._core import checks
from pumjax._core.arithmetic import phasor, scale
from pumjax.model.laws.constraints import Constraint

# The side of the paper's frame, and the shape of the picture inside it.
IMAGES = {"camera": (282, (256, 256)), "phantom": (200, (184, 138)), "astronaut": (512, (512, 512))}


def image(name: str, size: int | tuple[int, int] | None = None) -> np.ndarray:
    """Return a free test image from scikit-image, in [0, 1], at the paper's size or scaled to ``size``.

    "camera" (282²) and "phantom" (200²) have the paper's dark borders, and so a loose support.
    "astronaut" (512²) stands in for its mandrill: it is lifted off black, so its support is tight.
    """
    from skimage import color, data, transform  # Slow to import, and most users bring their own objects.

    checks.choice("the image name", name, IMAGES)
    side, inner = IMAGES[name]
    size = side if size is None else size
    frame = tuple(size) if isinstance(size, tuple | list) else (size, size)
    for length in frame:
        checks.count("size", length, 4)
    if name == "camera":
        picture = data.camera() / 255
    elif name == "astronaut":
        picture = 0.05 + 0.95 * color.rgb2gray(data.astronaut())
    else:
        picture = data.shepp_logan_phantom()
        picture = picture[np.ix_(picture.any(axis=1), picture.any(axis=0))]
    shape = [round(n * length / side) for n, length in zip(inner, frame, strict=True)]
    picture = transform.resize(picture, shape, order=1, anti_aliasing=name != "phantom")
    border = [((length - n) // 2, (length - n + 1) // 2) for n, length in zip(shape, frame, strict=True)]
    return np.pad(picture, border).astype(np.float32)


def draw_object(key: Array, picture: ArrayLike, constraint: Constraint) -> Array:
    """Return an object of the constraint's class whose modulus is the non-negative ``picture``.

    As in the paper, phases are independent and uniform over all that the constraint allows. A phase-only
    object has the picture as its phase instead, in units of π.
    """
    checks.between("picture", picture, 0, np.inf, "It is the object's modulus: pass abs(picture).")
    picture = jnp.asarray(picture, float)
    if constraint.fixes_modulus:
        return constraint.project(phasor(jnp.pi * picture))
    if rays := constraint.rays:
        chosen = (len(rays) * jax.random.uniform(key, picture.shape)).astype(int) if len(rays) > 1 else 0
        return scale(jnp.array(rays, complex)[chosen], picture)
    width = math.tau * (1 if constraint.arc is None else constraint.arc)
    lowest = 0 if constraint.arc is None else cmath.phase(constraint.axis) - width / 2
    return constraint.project(scale(phasor(lowest + width * jax.random.uniform(key, picture.shape)), picture))
