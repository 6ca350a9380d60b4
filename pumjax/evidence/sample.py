"""What a user knows of the sample, and the labelled maps that a picture and a stack then show of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pumjax._core import checks
from pumjax.evidence import maps
from pumjax.evidence.result import Result
from pumjax.model.optics.interface import Optics

_NANOMETRE, _MILLIRADIAN = 1e-9, 1e-3
_BRIGHTEST = 99.5  # The percentile that ends a scale, so that a few pixels do not set it.
_SAMPLED_PIXELS = 2**16  # They give that percentile.


@dataclass(frozen=True)
class Sample:
    """The arguments of `height` and `unwrapped_phase`, and the magnification from the sample to the mask."""

    index: float | None = None
    medium: float = 1.0
    magnification: float = 1.0
    background: Any = None
    level: bool = True

    def check(self, optics: Optics | None) -> None:
        """Find out, before the solve, whether the numbers will do."""
        hint = "It is the mask's size over the sample's, such as 20."
        checks.between("magnification", self.magnification, 1e-6, 1e9, hint)
        if self.index is not None:
            maps.index_step(self.index, self.medium)
            maps.path_per_radian(optics)

    def pixel(self, optics: Optics | None) -> np.ndarray | None:
        """Return the pixel at the sample on both axes, if the optics have one."""
        pixel = None if optics is None else optics.object_pixel
        return None if pixel is None else np.broadcast_to(np.asarray(pixel, float), 2) / self.magnification

    def maps_of(self, one: Result) -> dict[str, np.ndarray]:
        """Return all maps of one of `objects_of`, by their labels."""
        phase = maps.unwrapped_phase(one, background=self.background, level=self.level)
        found = {"modulus": maps.where_lit(one, np.abs(one.object)), "phase (rad)": phase}
        if one.optics is not None:
            found["optical path (nm)"] = phase * (maps.path_per_radian(one.optics) / _NANOMETRE)
        if self.index is not None:
            found["height (nm)"] = found["optical path (nm)"] / maps.index_step(self.index, self.medium)
        if one.dark_field is not None:
            angles = maps.slopes_of(found["optical path (nm)"], one.optics)
            down, across = angles * (_NANOMETRE * self.magnification / _MILLIRADIAN)
            found |= {"transmission": found["modulus"] ** 2, "refraction down (mrad)": down}
            found |= {"refraction across (mrad)": across, "dark field": maps.dark_field(one)}
        errors = {"phase error (rad)": one.phase_error, "error": one.error_map}
        return found | {label: maps.where_lit(one, np.asarray(x)) for label, x in errors.items() if x is not None}


def display_range(values: np.ndarray) -> tuple[float, float]:
    """Return the ends of a scale that shows a map. NaN does not count."""
    some = values.flat[:: values.size // _SAMPLED_PIXELS | 1]
    some = some[np.isfinite(some)]
    low, high = np.percentile(some, (100 - _BRIGHTEST, _BRIGHTEST)) if some.size else (0, 1)
    return (float(low), float(high)) if low < high or not some.size else (float(some.min()), float(some.max()))
