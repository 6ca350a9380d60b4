"""From a spectrometer's file to a bandwidth."""

import math
import os
from typing import Any

import numpy as np

from pumjax._core import checks
from pumjax._core.units import write_length
from pumjax.io.formats.reading import read_array

_UNITS = {"m": 1.0, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10}
_NOISE_FLOOR = 3  # A weight counts as light above this many times the root mean square of the negative ones.


def read_bandwidth(given: Any, wavelength: float, max_bytes: int, notes: list[str]) -> Any:
    """Return a width or a table as it is, or the table in a file, with its wavelengths in metres."""
    if not isinstance(given, str | os.PathLike):
        notes.append(
            f"Spectrum: a table of {len(given)} rows" if np.ndim(given) else f"Bandwidth: {write_length(given)}"
        )
        return given
    table = np.atleast_2d(np.squeeze(read_array(os.fspath(given), max_bytes=max_bytes)))
    table = table.T if table.shape[0] == 2 < table.shape[-1] else table
    if table.ndim != 2 or table.shape[1] != 2 or table.dtype.kind == "c":
        raise ValueError(f"{given} has shape {table.shape}. A spectrum has two columns: wavelength and weight.")
    checks.finite(str(given), table)
    places, weights = table.astype(float).T
    if (np.diff(places) > 0).any() and (np.diff(places) < 0).any():
        raise ValueError(f"The first column of {given} is out of order. Put the wavelengths first, rising or falling.")
    floor = _NOISE_FLOOR * np.sqrt(np.mean(weights[weights < 0] ** 2)) if (weights < 0).any() else 0
    if not (lit := (weights > floor) & (places > 0)).any():
        raise ValueError(f"{given} holds no light. A spectrum has two columns: wavelength and weight.")
    mean = np.average(places[lit], weights=weights[lit])
    unit = min(_UNITS, key=lambda name: abs(math.log(mean * _UNITS[name] / wavelength)))
    notes.append(f"Spectrum: {lit.sum()} rows of {given} with light, around {mean:.4g} {unit} (by the wavelength)")
    return np.column_stack([places[lit] * _UNITS[unit], weights[lit]])
