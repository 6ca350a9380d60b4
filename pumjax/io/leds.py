"""From flags and a table of LEDs to a microscope."""

import dataclasses
import math

import numpy as np

from pumjax._core import units
from pumjax._core.units import write_length
from pumjax.io.conventions import Conventions
from pumjax.io.positions import positions_in_table
from pumjax.io.titles import PIXELS
from pumjax.model.optics.microscope import Microscope

_FOREIGN = "mask", "support", "series", "empty", "modes", "gap", "bandwidth", "distance", "mask_shifts", "object_shifts"


def read_microscope(setup: Conventions, chosen: np.ndarray, notes: list[str]) -> Microscope:
    """Return the microscope of the chosen frames."""
    if missing := [name for name in ("wavelength", "pixel", "led_height") if getattr(setup, name) is None]:
        raise ValueError(f"A microscope (--na) needs --{missing[0].replace('_', '-')}.")
    if given := [name for name in _FOREIGN if getattr(setup, name) is not getattr(Conventions, name)]:
        raise ValueError(f"A microscope (--na) has no use for --{given[0].replace('_', '-')}. Leave it out.")
    if (setup.leds is None) == (setup.led_pitch is None):
        raise ValueError("A microscope (--na) needs either a table of its LEDs (--leds), or their --led-pitch.")
    lengths = setup.wavelength, setup.na, setup.pixel
    if setup.leds is None:
        if (side := math.isqrt(len(chosen))) ** 2 != len(chosen):
            raise ValueError(f"{len(chosen)} frames make no square of LEDs. Give a table of them with --leds.")
        optics = Microscope.from_grid(*lengths, side, setup.led_pitch, setup.led_height, setup.led_order, setup.defocus)
        optics = dataclasses.replace(optics, directions=optics.directions[chosen])
        where = f"in the order {setup.led_order}"
    else:
        table, unit, where = positions_in_table(setup, setup.leds, chosen, notes)
        if unit == PIXELS or (size := units.metres(1, unit)) is None:
            raise ValueError(
                f"The LEDs' positions ({where}) have no known unit. Give titles such as x (mm), or --shift-unit."
            )
        optics = Microscope.from_positions(*lengths, table.in_pixels(setup) * size, setup.led_height, setup.defocus)
    reach = np.hypot(*optics.directions.T).max()
    notes.append(f"Optics: a microscope of NA {setup.na:g}, at {write_length(optics.wavelength)}")
    notes.append(f"LEDs: {len(optics.directions)} ({where}), whose sines reach {reach:.3g}")
    return optics
