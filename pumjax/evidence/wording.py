"""Parts of a summary: a calibration, the plane of an image, and what the data cannot show."""

import math
from typing import Any

import numpy as np

from pumjax._core.arrays import on_host
from pumjax._core.units import write_length
from pumjax.model.defects import DefectKind
from pumjax.model.instrument import Instrument
from pumjax.model.optics.interface import Optics

_MOST_LISTED = 8  # Of a number's values. More are summed up.
_ZERNIKES = {4: " (defocus)", 11: " (spherical)"} | dict.fromkeys((5, 6), " (astigmatism)")
_ZERNIKES |= dict.fromkeys((7, 8), " (coma)") | dict.fromkeys((9, 10), " (trefoil)")
_AMBIGUITIES = {
    "phase": "a common phase",
    "factor": "a factor between object and mask",
    "ramp": "a phase ramp between object and mask",
    "shift": "a shift of both",
    "beam": "the beam's profile, which stays in the image unless there is an empty frame",
    "trend": "a steady trend of the exposure across the scan, which looks like one of the object's modulus",
    "drift": "a ramp of the phase, since a drift of the diffuser after the empty frames looks the same",
}


def describe_calibration(
    instrument: Instrument, uncertainty: Instrument, optics: Optics | None, held_fixed: tuple[str, ...]
) -> list[str]:
    """Return a line for each number that moved, in the user's units and with its uncertainty."""
    lines = [
        f"  {name}: {_described(instrument.kind(name), np.asarray(instrument.numbers[name], float), sigma, optics)}"
        for name, sigma in on_host(uncertainty).numbers.items()
        if np.any(sigma)
    ]
    held = [f"  Held fixed, since the object would absorb them: {', '.join(held_fixed)}"] * bool(held_fixed)
    return (lines or ["  No number moved: the withheld pixels support the set-up as it was given"]) + held


def describe_plane(optics: Optics | None, refocused: Any) -> str:
    """Say where the image lies, if the data could not tell or `refocus` has moved it."""
    if refocused is not None:
        side = "towards the source" if refocused >= 0 else "towards the detector"
        return f"Plane: refocused by {write_length(abs(refocused))} {side}"
    gap = None if optics is None else optics.gap
    where = "in the mask's plane" if gap is None else f"{write_length(gap)} before the mask, as stated"
    return f"Plane: the image lies {where}. These data cannot show a gap, so if it is blurred, try refocus (--refocus)"


def describe_ambiguities(names: tuple[str, ...]) -> str:
    """Say what the data cannot show at all."""
    return f"The data cannot show: {'; '.join(_AMBIGUITIES[name] for name in names)}"


def describe_microscope(aberration: Any, resolution: Any, optics: Any) -> list[str]:
    """Return a line on the pupil's largest Zernike terms, and one on the resolution."""
    largest = [index for index in np.argsort(-abs(aberration))[: _MOST_LISTED // 2] if index > 2]
    terms = ", ".join(f"Z{index + 1}{_ZERNIKES.get(index + 1, '')} {aberration[index]:+.2f}" for index in largest)
    periods = (write_length(float(f"{x:.3g}")) for x in (resolution, optics.wavelength / optics.na))
    return [
        f"Pupil: {np.linalg.norm(aberration[3:]):.2f} rad rms, most of it in {terms}",
        "Resolution: a period of {}, where light along the axis gives {}".format(*periods),
    ]


def describe_phase_error(radians: Any, optics: Any) -> str:
    """Say what an error of the phase is in radians and as a length."""
    nanometres = 1e9 * float(radians) * float(optics.wavelength) / math.tau
    return f"which is {_two_digits(radians)} rad, or {_two_digits(nanometres)} nm of optical path"


def _two_digits(value: Any) -> str:
    return f"{float(f'{value:.2g}'):g}"


def describe_unlit(lit: np.ndarray, near_field: bool) -> str:
    """Say how much of the object means nothing. In a near field, what lies around a lit rectangle is a margin."""
    count = np.count_nonzero(lit)
    is_margin = near_field and count == np.prod([len(set(index)) for index in np.nonzero(lit)])
    share = f"{1 - count / lit.size:.0%} of the object"
    unseen = f"{share} is a margin around the view" if is_margin else f"No light reached the detector from {share}"
    return f"{unseen}. The result's lit marks the rest"


def describe_frames(marked: Any) -> str:
    """Name the marked frames."""
    frames = np.flatnonzero(marked)
    more = f" and {len(frames) - _MOST_LISTED} more" * (len(frames) > _MOST_LISTED)
    return f"frame{'s' * (len(frames) > 1)} {', '.join(map(str, frames[:_MOST_LISTED]))}{more}"


def _described(kind: DefectKind, value: np.ndarray, sigma: np.ndarray, optics: Optics | None) -> str:
    factor, unit = kind.display(optics)
    if value.size > _MOST_LISTED:
        return f"{_rounded(np.sqrt(np.mean((value - kind.ideal) ** 2)), np.median(sigma))} {unit} off, rms".replace(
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
