"""The modes of a caller's beam, and a first guess of those that it lacks."""

import itertools
import warnings

import numpy as np

from pumjax._core import checks
from pumjax._core.arrays import AnyArray, concrete, xp
from pumjax.problem.inputs.options import Options

_FIRST_SHARE = 0.05  # Of the first mode's light, in each further one. A mode with none would never gain any.


def check_modes(options: Options, mask: AnyArray) -> None:
    """Refuse modes where the frames cannot determine them, or where the mask is a stack of another number."""
    checks.count("modes", options.modes)
    if options.modes == 1:
        return
    if options.object_shifts is None and options.coupling is None:
        raise ValueError(
            "modes belong to the beam of a scan, so they need object_shifts. For other light that is only partly "
            "coherent, give the optics a bandwidth, or let calibrate fit a blur."
        )
    if mask.ndim == 3 and len(mask) != options.modes:
        raise ValueError(f"mask holds {len(mask)} modes, but modes is {options.modes}. Give one beam, or all modes.")
    bound = np.asarray(options.delta if concrete(options.delta) else 0)
    if bound.dtype.kind == "f" and ((bound > 0) & (bound < 1)).any():
        warnings.warn("Modes can mix, so no bound holds for their phases. delta counts as 1.", stacklevel=5)


def with_further_modes(beam: AnyArray, count: int) -> AnyArray:
    """Return a stack of one beam with faint modes after it.

    A source of some size lights the bench from several directions. So its modes are about the beam times 1, y, x, y²…
    """
    light = abs(beam[0] / abs(beam).max()) ** 2

    def mean(values: AnyArray) -> AnyArray:
        return (light * values).sum() / light.sum()

    y, x = ((place - mean(place)) / len(place) for place in np.indices(light.shape, light.dtype))
    powers = ((degree - k, k) for degree in itertools.count(1) for k in range(degree + 1))
    factors = [xp.ones_like(light)]
    for down, across in itertools.islice(powers, count - 1):
        factor = y**down * x**across
        for earlier in factors:
            factor = factor - earlier * mean(earlier * factor) / mean(earlier**2)
        factors.append(factor * (_FIRST_SHARE / mean(factor**2)) ** 0.5)
    return beam * xp.stack(factors)
