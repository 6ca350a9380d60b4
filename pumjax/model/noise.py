"""A detector's noise. Intensities have the variance ``gain·I + read_noise²``, which is ``gain·(I + floor)``.

So ``sqrt(I + floor)`` has the same noise in every pixel, and a fit of that weights counts as counts.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from pumjax._core import checks
from pumjax._core.arithmetic import mean_where, norm, ratio, root
from pumjax._core.arrays import concrete, on_host, stop_gradient, take, xp
from pumjax._core.control import one_by_one
from pumjax._core.shapes import Readings, Scalar
from pumjax.model.data import Data

_FIRST_FLOOR = 3  # In read noises, until a fit shows the gain. Less lets dark pixels rule, and more ignores dim ones.
_FLOORS = _FIRST_FLOOR * 2.0 ** np.arange(8)  # The multiples of the read noise among which a fit chooses.
_LIT_READ_NOISES = 5  # A pixel with less light is dark.


class EvenNoise(NamedTuple):
    """The same noise in every magnitude, as photon noise alone is. The data then need no weights."""

    @property
    def has_floor(self) -> bool:
        """Whether read noise rules the dark pixels."""
        return False

    @property
    def first_floor(self) -> Scalar | None:
        """The floor that is known before any fit."""
        return None

    def weighted(self, data: Data, floor: Scalar | None = None) -> Data:
        """Return data whose misfit has even noise. By default that rests on the `first_floor`."""
        return data._replace(floor=floor)

    def fitted_floor(self, data: Data, reading: Readings) -> Scalar | None:
        """Return the floor under which the misfit of this reading is likeliest."""
        return None

    def lit_residual(self, data: Data, reading: Readings) -> Scalar:
        """Return the relative residual over the pixels whose light, measured or fitted, stands out from read noise."""
        return ratio(norm(data.misfit(reading)), data.norm)


class Counts(NamedTuple):
    """Photon and read noise. Each field is the root of an intensity, so that it scales as the magnitudes do.

    `EvenNoise` describes the methods.
    """

    below_zero: Readings
    """Of each negative intensity, and 0 in the other pixels."""
    read_noise: Scalar
    gain: Scalar | None
    """None if it must be found from the misfit."""

    @property
    def has_floor(self) -> bool:
        return True

    @property
    def first_floor(self) -> Scalar:
        noise = self.read_noise**2
        return _FIRST_FLOOR * noise if self.gain is None else noise * (noise / self.gain**2)

    def _intensities(self, data: Data) -> Readings:
        return data.target**2 - data.model.propagator.arrange(self.below_zero) ** 2

    def weighted(self, data: Data, floor: Scalar | None = None) -> Data:
        floor = self.first_floor if floor is None else floor
        return data._replace(target=xp.where(data.measured, root(self._intensities(data) + floor), -1), floor=floor)

    def fitted_floor(self, data: Data, reading: Readings) -> Scalar:
        if self.gain is not None:
            return self.first_floor
        measured, predicted = stop_gradient((self._intensities(data), reading))
        floors = _FLOORS.astype(measured.dtype) * self.read_noise**2

        def cost(floor: Scalar) -> Scalar:
            variance = predicted + floor + np.finfo(floor.dtype).eps
            gain = mean_where((measured - predicted) ** 2 / variance, data.measured)
            return xp.log(gain) + mean_where(xp.log(variance), data.measured)

        return take(floors, xp.argmin(one_by_one(cost, floors, not concrete(measured, predicted))))

    def lit_residual(self, data: Data, reading: Readings) -> Scalar:
        lit = xp.maximum(data.target**2, reading) >= _LIT_READ_NOISES * self.read_noise**2
        return EvenNoise().lit_residual(data.only(lit), reading)


Noise = EvenNoise | Counts


def counts_of(intensities: Any, gain: Any, read_noise: Any, dtype: np.dtype) -> Counts | None:
    """Check a caller's noise, or return None if there is no read noise. Unmeasured intensities must be 0.

    Unless it is given, the read noise is the root mean square of the negative intensities.
    """
    for name, value, least in (("gain", gain, 1e-30), ("read_noise", read_noise, 0)):
        if value is not None:
            checks.between(name, value, least, np.inf, "Give one positive number, in the units of the intensities.")
            checks.shaped(name, checks.array(name, value), ())
    known = concrete(intensities, gain, read_noise)
    if known and not ((intensities < 0).any() if read_noise is None else read_noise):
        return None
    deficit = xp.maximum(-intensities.astype(np.float64 if known else dtype), 0)
    if read_noise is None:
        top = xp.maximum(deficit.max(), np.finfo(deficit.dtype).tiny ** 0.25)
        negatives = xp.maximum((deficit > 0).sum(), 1).astype(deficit.dtype)
        read_noise = top * root(((deficit / top) ** 2).sum() / negatives)
    return jax.tree.map(lambda x: root(xp.asarray(on_host(x)) * 1.0).astype(dtype), Counts(deficit, read_noise, gain))
