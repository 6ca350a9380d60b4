"""A problem under a microscope: its pupil is the mask, and its LEDs are the coupling."""

import dataclasses
from typing import Any

import jax
import numpy as np

from pumjax._core.arrays import AnyArray, concrete, xp
from pumjax.model.couplings.tilts import Tilts, beyond_its_edge
from pumjax.model.laws.constraints import Unconstrained
from pumjax.model.optics.microscope import Microscope
from pumjax.problem.inputs.options import Options

_FOREIGN = ("support", "mask_shifts", "object_shifts", "coupling", "empty")
_SEAM = 1.3  # Opposite edges of periodic frames differ no more than this many times as much as neighbours do.


def under_a_microscope(
    y: AnyArray, pupil: Any, optics: Microscope, options: Options
) -> tuple[Microscope, Any, Options]:
    """Return the checked optics, the first pupil, and options with the coupling. With no pupil, its phase is free."""
    given = [name for name in _FOREIGN if getattr(options, name) is not None]
    given += ["series"] * options.series + ["free_modulus"] * options.free_modulus + ["modes"] * (options.modes > 1)
    if given := given + ["constraint"] * (options.constraint != Unconstrained()):
        raise ValueError(f"A Microscope shows one complex object through one pupil. Leave out {given[0]}.")
    if y.ndim != 3:
        raise ValueError(f"The frames have shape {y.shape}. A Microscope needs a stack, with one for each LED.")
    optics = optics.checked(y.shape, jax.dtypes.canonicalize_dtype(np.float64 if y.dtype == np.float64 else np.float32))
    is_known = (
        pupil is not None
        and not isinstance(options.delta, str)
        and concrete(options.delta)
        and not np.any(options.delta)
    )
    pupil = (
        optics.first_pupil(y.shape[1:])
        if pupil is None
        else xp.where(xp.asarray(pupil) == 0, beyond_its_edge(xp.asarray(pupil)), pupil)
    )
    return (
        optics,
        pupil,
        options._replace(
            coupling=dataclasses.replace(Tilts.of(optics), periodic=_is_periodic(y, options)),
            delta=0.0 if is_known else 1.0,
        ),
    )


def _is_periodic(y: AnyArray, options: Options) -> bool:
    if not concrete(y):
        return False
    steps = []
    for axis in (1, 2):
        edge = 0 if options.origin == "center" else -(y.shape[axis] // 2)
        lines = np.take(y, edge + np.arange(-2, 2), axis, mode="wrap").astype(float)
        steps.append(np.nansum(np.moveaxis(np.diff(lines, axis=axis), axis, 0) ** 2, axis=(1, 2)))
    return all(seam <= _SEAM * (before + after) / 2 for before, seam, after in steps)
