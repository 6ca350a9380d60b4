"""How a caller's frames share their mask."""

from typing import Any

import jax
import numpy as np

from pumjax._core import checks
from pumjax._core.parts import check_linear, probes
from pumjax._core.shapes import ALL, Masks, Object, Shape, Waves
from pumjax.model.couplings.coupling import Coupling, Estimate
from pumjax.model.couplings.series import Series
from pumjax.problem.inputs.options import Options
from pumjax.problem.inputs.positions import scan_of


def shared_coupling(
    coupling: Coupling | None, mask_shifts: Any, object_shifts: Any, dtype: np.dtype, patterns: int | None = None
) -> Coupling | None:
    """Return the way in which a caller's patterns share one mask, or None if each has its own."""
    scan = scan_of(mask_shifts, object_shifts, dtype, patterns)
    if coupling is None:
        return scan
    checks.instance("coupling", coupling, Coupling, "Coupling, in a subclass of your own")
    if scan is not None:
        raise ValueError("Shifts and a coupling are both given. Let the coupling do the shifts, or leave it out.")
    if jax.tree_util.all_leaves([coupling]):
        raise ValueError(f"{type(coupling).__name__} is no pytree. Decorate it with jax.tree_util.register_dataclass.")
    if patterns not in (None, coupling.frame_count):
        raise ValueError(
            f"The coupling has {coupling.frame_count} frames, but there are {patterns} patterns. Give one for each."
        )
    arrays = jax.tree.map(lambda x: checks.array("a field of the coupling", x), coupling)
    kinds = {"f": dtype, "c": np.result_type(dtype, np.complex64)}
    return jax.tree.map(lambda x: x.astype(kinds.get(x.dtype.kind, x.dtype)), arrays)


def check_coupling(coupling: Coupling, mask_shape: Shape, real: np.dtype) -> None:
    """Require that a caller's coupling gives waves of its own shapes, linear in the object and in the mask."""
    name, kind = f"{type(coupling).__name__}.exit_waves", np.result_type(real, np.complex64)
    x = Estimate(
        probes(5, coupling.object_shape(mask_shape), kind), probes(6, (coupling.mask_count, *mask_shape), kind)
    )
    shape = coupling.frame_count, *coupling.wave_shape(mask_shape)
    checks.shaped(f"What {name} returns", jax.eval_shape(_of_object, (coupling, x), x.object), shape)
    check_linear(f"{name}, as a function of the object,", _of_object, (coupling, x), x.object)
    check_linear(f"{name}, as a function of the mask,", _of_mask, (coupling, x), x.mask)


def _of_object(given: tuple[Coupling, Estimate], f: Object) -> Waves:
    return given[0].exit_waves(given[1]._replace(object=f), ALL)


def _of_mask(given: tuple[Coupling, Estimate], mask: Masks) -> Waves:
    return given[0].exit_waves(given[1]._replace(mask=mask), ALL)


def checked_sharing(name: str, data: Shape, mask: Shape, options: Options, real: np.dtype) -> Coupling | None:
    """Require patterns and masks that belong together, and return the way in which they share one mask, if they do."""
    if options.constraint.relaxed != options.constraint and (options.shares_mask or options.empty is not None):
        raise ValueError("For a shared mask, an unknown modulus is free_modulus=True. Use that with PhaseOnly().")
    if options.constraint.relaxed != options.constraint and getattr(options.optics, "gap", None) is not None:
        raise ValueError(
            "Across a gap the mask's modulus cannot pass to the object. Use PhaseOnly(), and to fit that modulus "
            "add empty frames and free_modulus=True."
        )
    if not options.shares_mask:
        checks.stack_shapes(name, data, mask, options.ndim)
        if options.free_modulus and options.empty is None:
            raise ValueError(
                "free_modulus needs one mask at several positions, or frames with no object. "
                "Give object_shifts, mask_shifts or empty."
            )
        return None
    if (options.ndim, len(data)) != (2, 3):
        raise ValueError(f"{name} has shape {data}, but a shared mask needs a stack of flat patterns.")
    if len(mask) != 2:
        raise ValueError(f"mask has shape {mask}, but the patterns share one flat mask. Leave out its pattern axis.")
    checks.stack_shapes(name, data, (data[0], *mask), options.ndim)
    shared = shared_coupling(options.coupling, options.mask_shifts, options.object_shifts, real, data[0])
    if options.series:
        return series_of(data[0], shared)
    if shared is not None and min(shared.object_shape(mask)) < 1:
        raise ValueError(f"The mask {mask} moves so far that this leaves nothing of it. Shifts are in pixels.")
    return shared


def series_of(count: int, other: Coupling | None) -> Series:
    """Return the coupling of a series, which can have no ``other`` one."""
    if other is not None:
        raise ValueError(
            "In a series each frame has an object of its own, but shifts or a coupling show one object in all. "
            "Leave out one of the two."
        )
    return Series(count)
