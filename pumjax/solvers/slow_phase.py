"""The phase that changes over many widths of a scan's beam, which passes carry from frame to frame only slowly.

Each frame shows the slope that the object still lacks under its beam. Cosines with those slopes give the phase.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pumjax._core.arithmetic import abs2, einsum, ratio, root
from pumjax._core.arrays import AnyArray, xp
from pumjax._core.matrices import inverse
from pumjax._core.programs import program
from pumjax._core.shapes import Array, Masks, OnObject, Scalar, Shape
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.defects import Numbers
from pumjax.problem.task import Task
from pumjax.solvers.linear.numbers import on_numbers

_WIDE = 2.75  # The object's side over the beam's array. Across less, the passes settle the phase by themselves.
_FINEST = 1.5  # The shortest period of a cosine, in sides of the beam's array. Passes settle finer ones quickly.
_MOST_COSINES = 24  # On each axis. Their normal equations then take well under a second.
_RIDGE = 1e-4  # Of each cosine's own weight. It holds those combinations that lie where no frame does.


class Slopes(NamedTuple):
    """What each frame says of the slope on each axis, in units that all tiles of a scan share."""

    pull: Float[Array, "frame 2"]
    """The slope times its weight."""
    weight: Float[Array, "frame 2"]
    scatter: Float[Array, "frame 2"]
    """The variance of the pull."""


class SlowPhase(NamedTuple):
    """What the object lacks, less a plane."""

    phase: OnObject
    size: Scalar
    """Its root mean square over the frames, in radians."""
    noise: Scalar
    """The same, of what the noise alone leaves in such a phase."""


def is_wide(task: Task) -> bool:
    """Tell whether the task is a scan of an object over several widths of its beam."""
    is_plain = task.coupling.shifts_object and task.bench.optics.gap is None  # Across a gap the beam is not the mask.
    return is_plain and max(np.divide(task.bench.object_shape, task.bench.wave_shape)) > _WIDE


@program
def slopes_of(task: Task, x: Estimate, numbers: Numbers) -> Slopes:
    """Fit each frame's misfit by ramps on its beam. That costs about as much as a pass."""
    data = task.noise.weighted(on_numbers(task, numbers).data)

    def of_frame(frame: Array) -> Slopes:
        one = data.of_frames(frame[None])
        misfit, change = jax.linearize(lambda mask: one.misfit(one.reading(x._replace(mask=mask))), x.mask)
        pixels = jnp.indices(x.mask.shape, task.real, sparse=True)[-2:]
        columns = jnp.stack([change(1j * x.mask * (place - place.mean())).ravel() for place in pixels])
        products = columns * misfit.ravel()[None] * task.units.data**2
        return Slopes(-products.sum(1), jnp.sum((columns * task.units.data) ** 2, 1), jnp.sum(products**2, 1))

    return jax.lax.map(of_frame, jnp.arange(task.coupling.frame_count))


def slow_phase(slopes: Slopes, shifts: Float[Array, "frame 2"], mask: Masks, shape: Shape) -> SlowPhase:
    """Return the phase with these slopes, on an object of this shape."""
    real, light, mean = slopes.weight.dtype, abs2(mask).sum(axis=0), xp.mean(slopes.weight)
    pull, weight, scatter = (
        ratio(slopes.pull, mean),
        ratio(slopes.weight, mean),
        ratio(ratio(slopes.scatter, mean), mean),
    )
    places = shifts + ratio(einsum("ayx,yx->a", np.indices(light.shape, real), light), light.sum())[None]
    counts = np.clip(2 * np.divide(shape, light.shape) // _FINEST + 1, 3, _MOST_COSINES)
    rates = [(np.pi * np.arange(count) / side).astype(real) for count, side in zip(counts, shape, strict=True)]
    cos, sin = ([wave(xp.outer(places[:, axis], rates[axis])) for axis in (0, 1)] for wave in (xp.cos, xp.sin))
    values = _products(*cos)
    tilts = xp.stack([_products(-sin[0] * rates[0][None], cos[1]), _products(cos[0], -sin[1] * rates[1][None])], axis=1)
    # A slope that all frames share belongs to the beam.
    tilts = tilts - ratio(einsum("fac,fa->ac", tilts, weight), weight.sum(axis=0)[:, None])[None]
    normal = einsum("fac,fad->cd", tilts * weight[..., None], tilts)
    own = xp.diag(normal)
    covariance = inverse(normal + xp.diag(_RIDGE * own + (own == 0)))
    amounts = einsum("cd,d->c", covariance, einsum("fac,fa->c", tilts, pull))

    middle = places.mean(axis=0)
    plane = xp.concatenate([xp.ones_like(places[:, :1]), places - middle[None]], axis=1)
    to_plane = inverse(einsum("fa,fb->ab", plane, plane) + np.eye(3, dtype=real) * _RIDGE)
    planes = einsum("ab,bc->ac", to_plane, einsum("fb,fc->bc", plane, values))
    level = values - einsum("fa,ac->fc", plane, planes)
    squares = einsum("fc,fd->cd", level, level) / len(places)
    y, x = (np.arange(side, dtype=real) for side in shape)
    rows = einsum("ym,mn->yn", np.cos(np.outer(y, rates[0])), amounts.reshape(len(rates[0]), -1))
    offset, down, across = einsum("ac,c->a", planes, amounts)
    phase = einsum("yn,xn->yx", rows, np.cos(np.outer(x, rates[1])))
    phase = phase - offset - down * (y[:, None] - middle[0]) - across * (x[None] - middle[1])
    size = root(xp.mean(einsum("fc,c->f", level, amounts) ** 2))
    return SlowPhase(phase, size, root(xp.abs(scatter.mean() * xp.sum(squares * covariance))))


def _products(rows: AnyArray, columns: AnyArray) -> AnyArray:
    return (rows[:, :, None] * columns[:, None]).reshape(len(rows), -1)
