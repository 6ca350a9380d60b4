"""A detector's noise. Intensities have the variance ``gain·I + read_noise²``, which is ``gain·(I + floor)``.

So ``sqrt(I + floor)`` has the same noise in every pixel, and a fit of that weights counts as counts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pumjax import checks
from pumjax.arithmetic import root

_FIRST_FLOOR = 3  # In read noises, until a fit shows the gain. Less lets dark pixels rule, and more ignores dim ones.
_FLOORS = _FIRST_FLOOR * 2.0 ** np.arange(8)  # The multiples of the read noise among which a fit chooses.


class Counts(NamedTuple):
    """What is known of the noise. Each field is the root of an intensity, so that it scales as the magnitudes do."""

    below_zero: Array
    """Of each negative intensity, and 0 in the other pixels."""
    read_noise: Array
    gain: Array | None
    """None if it must be found from the misfit."""

    @property
    def first_floor(self) -> Array:
        """The floor that is known before any fit."""
        noise = self.read_noise**2
        return _FIRST_FLOOR * noise if self.gain is None else noise * (noise / self.gain**2)

    def fitted_floor(self, measured: Array, predicted: Array, valid: Array) -> Array:
        """Return the floor under which these misfits of intensities are likeliest."""
        if self.gain is not None:
            return self.first_floor
        floors = _FLOORS.astype(measured.dtype) * self.read_noise**2

        def cost(floor: Array) -> Array:
            variance = predicted + floor + jnp.finfo(floor.dtype).eps
            gain = jnp.mean((measured - predicted) ** 2 / variance, where=valid)
            return jnp.log(gain) + jnp.mean(jnp.log(variance), where=valid)

        return floors[jnp.argmin(jax.lax.map(cost, floors))]


def counts_of(intensities: Any, gain: Any, read_noise: Any, dtype: np.dtype) -> Counts | None:
    """Check a caller's noise, or return None if there is no read noise. Unmeasured intensities must be 0.

    Unless it is given, the read noise is the root mean square of the negative intensities.
    """
    for name, value, least in (("gain", gain, 1e-30), ("read_noise", read_noise, 0)):
        if value is not None:
            checks.between(name, value, least, np.inf, "Give one positive number, in the units of the intensities.")
            checks.shaped(name, checks.array(name, value), ())
    concrete = checks.concrete(intensities, gain, read_noise)
    if concrete and not ((intensities < 0).any() if read_noise is None else read_noise):
        return None
    xp, sqrt = (np, np.sqrt) if concrete else (jnp, root)
    deficit = xp.maximum(-intensities, 0)
    if read_noise is None:
        top = xp.maximum(deficit.max(), np.finfo(deficit.dtype).tiny ** 0.25)
        negatives = xp.maximum((deficit > 0).sum(), 1).astype(deficit.dtype)
        read_noise = top * sqrt(((deficit / top) ** 2).sum() / negatives)
    return jax.tree.map(lambda x: sqrt(xp.asarray(x) * 1.0).astype(dtype), Counts(deficit, read_noise, gain))
