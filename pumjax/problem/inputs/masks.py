"""What stands in for a mask that the caller does not give."""

from typing import Any

import numpy as np

from pumjax._core import checks
from pumjax._core.arithmetic import inverse_root, scale
from pumjax._core.arrays import AnyArray, concrete, xp
from pumjax._core.shapes import Shape
from pumjax.model.laws.mask_law import UnknownMask
from pumjax.model.optics.far_field import FarField
from pumjax.model.optics.interface import Optics
from pumjax.model.optics.near_field import NearField
from pumjax.problem.inputs.options import Options
from pumjax.problem.inputs.positions import scan_of

_STAND_IN_SEED = 0x6D61736B  # Any will do, except one that a user might draw a true mask from.


def is_speckle(mask: Any, data: Shape, options: Options, optics: Optics) -> bool:
    """Tell whether the bench is a sample behind a diffuser that is wider than the camera, with empty frames."""
    wide = (
        isinstance(mask, UnknownMask) and mask.shape is None and isinstance(optics, NearField) and len(data) in (2, 3)
    )
    others = options.support, options.prior, options.coupling, options.mask_shifts, options.object_shifts
    any_phase = not options.constraint.excludes_twin
    return wide and optics.patterns == 1 and options.empty is not None and any_phase and all(x is None for x in others)


def given_mask(mask: Any, data: Shape, options: Options, optics: Optics) -> Any:
    """Return the caller's mask, or ones in the shape of one that is missing or unknown."""
    if mask is None and options.mask_shifts is not None and options.object_shifts is None:
        raise ValueError("mask is None, but mask_shifts say that one moved. For a diffuser, pass UnknownMask().")
    if mask is None:
        beam = options.object_shifts is not None
        return _no_mask(data, optics, options.support, beam, beam or options.series)
    if mask is UnknownMask:
        raise ValueError("mask is the class UnknownMask. Pass an instance, such as pumjax.UnknownMask((64, 64)).")
    if not isinstance(mask, UnknownMask):
        return mask
    if not options.shares_mask and options.empty is None:
        raise ValueError(
            "One object cannot be told from an UnknownMask. Add a frame with no object (empty=), give several "
            "objects (series=True), or move the mask (mask_shifts=)."
        )
    if isinstance(options.delta, str) or (concrete(options.delta) and not np.isin(options.delta, (0, 1)).all()):
        raise ValueError("delta bounds the error of a design, but an UnknownMask has none. Leave delta out.")
    if options.ndim != 2:
        raise ValueError("An UnknownMask is flat, but ndim is 3. Give the volume's design.")
    scan = scan_of(options.mask_shifts, None, np.dtype(float))
    shape = _unknown_shape(mask, data, optics, (0, 0) if scan is None else scan.span)
    return np.ones(shape if options.shares_mask else data[:-2] + shape, np.complex64)


def _view_with_margin(data: Shape, optics: Optics) -> Shape | None:
    """Return the shape of all that lights the detector, if the optics set one."""
    if not isinstance(optics, NearField) or len(data) not in (2, 3):
        return None
    return optics.checked((1, *data)[-3:], np.dtype(float)).lit_shape(data[-2:])


def _no_mask(data: Shape, optics: Optics, support: Any, beam: bool, shared: bool) -> np.ndarray:
    """Return masks of ones, as large as the support or as all that lights the detector."""
    if support is not None and not beam:
        shape = checks.array("support", support).shape[-2 if shared else 0 :]
    elif beam and isinstance(optics, FarField) and concrete(optics) and len(data) == 3:
        period = optics.checked(data, np.dtype(float)).natural_shape(())  # Off-centre frames are padded beyond it.
        shape = tuple(map(min, data[1:], period))
    elif (shape := _view_with_margin(data, optics) or data[-2:] * beam) == ():
        raise ValueError("With no mask, the object's size is unknown. Give a support, or a mask of ones.")
    return np.ones(shape if shared else data[: -len(shape)] + shape, np.complex64)


def _unknown_shape(mask: UnknownMask, data: Shape, optics: Optics, span: Shape) -> Shape:
    """Return the shape of a mask with no design, which a stage may have moved by ``span``."""
    if mask.shape is None:
        if (view := _view_with_margin(data, optics)) is None:
            raise ValueError("A far field does not show the mask's size. Give it, as in UnknownMask((64, 64)).")
        return tuple(side + more for side, more in zip(view, span, strict=True))
    if not isinstance(mask.shape, tuple | list) or len(mask.shape) != 2:
        raise ValueError(f"The UnknownMask's shape is {mask.shape!r}. Give its rows and columns, such as (64, 64).")
    for side in mask.shape:
        checks.count("a side of the UnknownMask", side)
    return tuple(map(int, mask.shape))


def stand_in(shape: Shape) -> np.ndarray:
    """Return random phases, which scatter light as an unknown mask does, and owe nothing to it."""
    return np.exp(2j * np.pi * np.random.default_rng(_STAND_IN_SEED).random(shape))


def first_beam(y: AnyArray, valid: AnyArray, optics: Optics, shape: Shape) -> AnyArray:
    """Guess a beam: the root of the mean pattern, taken back to its own plane."""
    optics = optics.from_first_plane() if isinstance(optics, NearField) and optics.mask_first else optics
    top = y.max()
    total = ((y / top) ** 2).sum(axis=0)
    count = (np.full(total.shape, len(y)) if valid is None else valid.sum(axis=0)).astype(y.dtype)
    mean = xp.where(count > 0, total / (count + (count == 0)), total.sum() / count.sum())
    return _taken_back(optics, mean**0.5, shape) * top


def first_plate(y: AnyArray, valid: AnyArray, optics: Optics, shape: Shape, free_modulus: bool) -> AnyArray:
    """Guess a mask of modulus 1, or of about 1, that gives these patterns in the near field."""
    beam = first_beam(y / y.max(), valid, optics, shape)
    size = abs(beam) + 1e-12
    return beam / ((size**2).mean() ** 0.5 if free_modulus else size)


def _taken_back(optics: Optics, magnitudes: AnyArray, shape: Shape) -> AnyArray:
    propagator = optics.propagator(shape, magnitudes.shape)
    if optics.images:  # Correct a flat beam, so that its margin is as bright as the pattern's rim.
        rim = xp.concatenate([magnitudes[len(magnitudes) // 2], magnitudes[:, magnitudes.shape[1] // 2]])
        flat = xp.full((optics.patterns, *shape), rim.mean() + 0j)
        field = propagator.forward(flat)
        factor = propagator.arrange(magnitudes[None]) * inverse_root(propagator.power(field)) - 1
        return (flat + propagator.pull_back(scale(field, propagator.per_sample(factor))))[:1]
    # The field of a point in the middle has the phases that put the beam there.
    point = np.zeros((1, *shape), np.result_type(magnitudes.dtype, 1j))
    point[0, shape[0] // 2, shape[1] // 2] = 1
    field = propagator.forward(point)
    factor = propagator.arrange(magnitudes[None]) * inverse_root(propagator.power(field))
    return propagator.pull_back(scale(field, propagator.per_sample(factor)))
