"""Lengths and photon energies, as people and file headers write them."""

import math
import re
import unicodedata
from typing import SupportsFloat

_PLANCK_TIMES_C = 6.62607015e-34 * 299792458  # Joule metres. All three constants here are exact in the SI.
_ELECTRON_VOLT = 1.602176634e-19
_PREFIXES = {"": 1.0, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6, "nm": 1e-9, "pm": 1e-12, "micron": 1e-6}
_METRES |= {prefix + name: size for prefix, size in _PREFIXES.items() for name in ("metre", "meter")}
_METRES |= dict.fromkeys(("a", "å", "angstrom", "angstroem", "ångström"), 1e-10)
_JOULES = {"j": 1.0, "joule": 1.0, "ev": _ELECTRON_VOLT, "kev": 1e3 * _ELECTRON_VOLT}
PIXELS = {"px", "pix", "pixel", "pixels"}
_UNSUPPORTED = {"in", "inch", "inches", "mil", "mils", "thou", "ft", "fm", "km", "dm", "steps", "counts", "ticks"}
_UNSUPPORTED |= {"deg", "degrees", "rad", "mrad", "urad", "μrad", "mv", "volts"}  # A stage may report any of these.
_QUANTITY = re.compile(r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?) ?([^\W\d_]*)")


def _size(unit: str, table: dict[str, float]) -> float | None:
    unit = unicodedata.normalize("NFKC", unit).strip().lower()
    return table.get(unit) or (table.get(unit.removesuffix("s")) if len(unit) > 5 else None)


def metres(value: float, unit: str) -> float | None:
    """Convert a length, or return None if the unit is no length."""
    size = _size(unit, _METRES)
    return size and float(f"{value * size:.15g}")


def is_unit(word: str) -> bool:
    """Tell whether a word is a unit that a position might have, known or not. The article "a" is none."""
    plain = unicodedata.normalize("NFKC", word).lower()
    return word != "a" and (bool(metres(1, word)) or plain in PIXELS or plain in _UNSUPPORTED)


def photon_wavelength(energy: float, unit: str) -> float | None:
    """Return the wavelength of a photon, or None if the unit is no energy or the energy is not positive."""
    size = _size(unit, _JOULES)
    return _PLANCK_TIMES_C / (energy * size) if size and energy * size > 0 else None


def _split(text: str) -> tuple[float, str] | None:
    match = _QUANTITY.fullmatch(" ".join(text.replace("\u2212", "-").split()))
    return (float(match[1]), match[2]) if match and math.isfinite(float(match[1])) else None


def read_length(text: str) -> float:
    """Return a length such as "633nm" or "0.2 m" in metres. A bare number is in metres already."""
    parts = _split(text)
    if parts is None or (length := metres(parts[0], parts[1] or "m")) is None:
        raise ValueError(f"{text!r} is not a length. Write a number and one of m, cm, mm, um, nm, pm or A, as in 8um.")
    return length


def read_energy(text: str) -> float:
    """Return the wavelength in metres for a photon energy such as "12.4keV"."""
    parts = _split(text)
    if parts is None or (wavelength := photon_wavelength(*parts)) is None:
        raise ValueError(f"{text!r} is not a photon energy. Write a positive number and eV or keV, as in 12.4keV.")
    return wavelength


def unit_for(length: SupportsFloat) -> tuple[str, float]:
    """Return the unit in which a length lies between 1 and 1000, and its size."""
    units = (("m", 1.0), ("mm", 1e-3), ("µm", 1e-6), ("nm", 1e-9))
    return next((unit for unit in units if abs(float(length)) >= 0.9999 * unit[1] or not length), ("pm", 1e-12))


def write_length(length: SupportsFloat) -> str:
    """Write a length with a fitting unit, as in "633 nm"."""
    name, size = unit_for(length)
    return f"{float(length) / size:.5g} {name}"
