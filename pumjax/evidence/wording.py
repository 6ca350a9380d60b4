"""A calibration in words."""

import math
from typing import Any

import numpy as np

from pumjax.optics.instrument import Instrument, number_named
from pumjax.optics.interface import Optics
from pumjax.optics.physical import PhysicalOptics
from pumjax.units import unit_for

_MOST_LISTED = 8  # Of a number's values. More are summed up.


def describe_calibration(
    instrument: Instrument, uncertainty: Instrument, optics: Optics | None, held_fixed: tuple[str, ...]
) -> list[str]:
    """Return a line for each number that moved, in the user's units and with its uncertainty."""
    lines = [
        f"  {name}: {_described(name, np.asarray(instrument.numbers[name], float), np.asarray(sigma, float), optics)}"
        for name, sigma in uncertainty.numbers.items()
        if np.any(sigma)
    ]
    held = [f"  Held fixed, since the object would absorb them: {', '.join(held_fixed)}"] * bool(held_fixed)
    return (lines or ["  No number moved: the withheld pixels support the set-up as it was given"]) + held


def _described(name: str, value: np.ndarray, sigma: np.ndarray, optics: Optics | None) -> str:
    number, factor = number_named(name), 1.0
    unit = number.unit
    if unit == "degrees":
        factor = 180 / math.pi
    elif name == "distance" and isinstance(optics, PhysicalOptics) and np.size(optics.distance) == 1:
        stated = float(np.sum(optics.distance))
        unit, size = unit_for(stated)
        factor, unit = stated / size, f"{unit}, stated as {stated / size:.5g}"
    elif name == "distance":
        unit = "times the stated one"
    if value.size > _MOST_LISTED:
        return f"{_rounded(np.sqrt(np.mean((value - number.ideal) ** 2)), np.median(sigma))} {unit} off, rms".replace(
            "  ", " "
        )
    values = ", ".join(_rounded(v * factor, s * abs(factor)) for v, s in zip(value.flat, sigma.flat, strict=True))
    return f"{values} {unit}".strip()


def _rounded(value: Any, sigma: Any) -> str:
    """Write as many digits as the uncertainty has meaning for."""
    if not 0 < sigma < np.inf:
        return f"{value:.4g}"
    digits = min(max(1 - math.floor(math.log10(1.001 * sigma)), 0), 12)
    return f"{value:.{digits}f} ± {sigma:.{digits}f}"
