"""From a spectrometer's file to a bandwidth."""

import math
import os
import re
from typing import Any

import numpy as np

from pumjax._core import checks, units
from pumjax._core.units import write_length
from pumjax.io.formats.lazy import Table
from pumjax.io.formats.reading import read_table
from pumjax.model.optics.spectrum import full_width

_LIGHT_SPEED = 299792458
_LIKELY_UNITS = "m", "µm", "nm", "Å"
_METRES_TIMES = {"hz": _LIGHT_SPEED, "ghz": _LIGHT_SPEED / 1e9, "thz": _LIGHT_SPEED / 1e12, "cm-1": 1e-2}
_METRES_TIMES |= {unit: units.photon_wavelength(1, unit) or 0 for unit in ("ev", "kev")}
"""For the units that go as 1 over the wavelength, the product of both."""
_WAVENUMBER = re.compile(r"(?i)cm\W{0,2}[-⁻][1¹]|1/cm|wave ?numbers?")
_FEWEST_ROWS = 32  # Of a spectrometer's export. A shorter table lists lines, and has no baseline.
_NOISE_FLOOR = 3  # Light stands this many standard deviations above the baseline.
_FLAT_SHARE = 0.25  # So many rows lie on a baseline. With fewer, the table was cut to the line.
_FAINTEST, _NARROWEST = 0.02, 3  # A further line has this share of the main one's height, and so many rows.
_END = 0.03  # Of the rows. The first and last pixels of a sensor may be covered, or hold anything.
_MOST_OFF = 0.1  # Of the wavelength. A spectrum whose middle lies further off, beyond its width, has another unit.


def read_bandwidth(given: Any, wavelength: float, max_bytes: int, notes: list[str]) -> Any:
    """Return a width or a table as it is, or the light in a file, with its wavelengths in metres."""
    if not isinstance(given, str | os.PathLike):
        notes.append(
            f"Spectrum: a table of {len(given)} rows" if np.ndim(given) else f"Bandwidth: {write_length(given)}"
        )
        return given
    table = read_table(os.fspath(given), 2, max_bytes)
    values = np.atleast_2d(np.squeeze(table.values))
    values = values.T if values.shape[0] == 2 < values.shape[-1] else values
    if values.ndim != 2 or values.shape[1] != 2 or values.dtype.kind == "c":
        raise ValueError(f"{given} has shape {values.shape}. A spectrum has two columns: wavelength and weight.")
    checks.finite(str(given), values)
    places, weights = values.astype(float).T
    if (np.diff(places) > 0).any() and (np.diff(places) < 0).any():
        raise ValueError(f"The first column of {given} is out of order. Put the wavelengths first, rising or falling.")
    words = _words_on(table, 0)
    if units.PIXELS & set(words) or (
        len(places) >= _FEWEST_ROWS and np.array_equal(places - (places[0] == 1), range(len(places)))
    ):
        raise ValueError(f"{given} has pixel numbers in its first column. Export it with wavelengths.")
    weights = 10 ** (weights / 10) if {"db", "dbm", "dbw"} & set(_words_on(table, 1)) else weights
    weights, baseline = _lines_in(weights) if len(weights) >= _FEWEST_ROWS else (weights, 0)
    if not (lit := (weights > 0) & (places > 0)).any():
        raise ValueError(f"{given} holds no light. A spectrum has two columns: wavelength and weight.")
    places, weights = places[lit], weights[lit]

    stated = next((word for word in words if word in _METRES_TIMES or units.metres(1, word)), None)
    usual = np.average(places, weights=weights) / wavelength
    unit = stated or min(_LIKELY_UNITS, key=lambda unit: abs(math.log(units.metres(usual, unit) or 0)))
    places = _METRES_TIMES[unit] / places if unit in _METRES_TIMES else places * (units.metres(1, unit) or 0)
    spectrum, read_as = np.column_stack([places, weights]), f"read in {unit}" + ", by the wavelength" * (not stated)
    middle, width = np.average(places, weights=weights), full_width(spectrum, np.float64(wavelength))
    if abs(middle - wavelength) > _MOST_OFF * wavelength + width:
        raise ValueError(
            f"The spectrum in {given} lies around {write_length(middle)} ({read_as}), but the wavelength is "
            f"{write_length(wavelength)}. Give its first column a title with the unit, such as (nm) or (THz)."
        )
    less = f", less a baseline of {baseline:.3g}" * bool(baseline)
    notes.append(f"Spectrum: {write_length(width)} wide around {write_length(middle)} (from {given}, {read_as}{less})")
    return spectrum


def _words_on(table: Table, column: int) -> list[str]:
    """Return the words in which a column's cells, its title, or a line such as "XAxisUnit;nm" may name its unit."""
    lines = re.findall(rf"(?im)\b{'xy'[column]}[ _-]?(?:axis[ _-]?(?:unit|mode)?|unit)s?\W+(.*)", table.remarks)
    text = " ".join([*table.units[column:][:1], *table.titles[column:][:1], *lines])
    return re.findall(r"cm-1|[^\W\d_]{2,}|(?<=[(\[])[må](?=[)\]])", _WAVENUMBER.sub("cm-1", text).lower())


def _lines_in(weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the light above the baseline, with 0 for noise and wild values, and that baseline."""
    noise, end = np.quantile(abs(np.diff(weights, 2)), 0.75) / 2, math.ceil(_END * len(weights))
    peak, low = weights[end:-end].max(), np.quantile(weights, _FLAT_SHARE / 2)
    flat = weights[abs(weights - low) <= _NOISE_FLOOR * noise]
    if len(flat) < _FLAT_SHARE * len(weights) or np.median(flat) > peak / 2:
        return weights, 0
    baseline = float(np.median(flat))
    light = weights - baseline
    edges = np.flatnonzero(np.diff(np.r_[False, light > _NOISE_FLOOR * np.std(flat), False])).reshape(-1, 2)
    lines, kept = [slice(*pair) for pair in edges if pair[1] > end and pair[0] < len(light) - end], 0 * light
    main = max(lines, key=lambda line: light[line].sum(), default=slice(0))
    for line in lines:
        if line == main or (len(light[line]) >= _NARROWEST and light[line].max() > _FAINTEST * light[main].max()):
            kept[line] = light[line]
    return kept, baseline
