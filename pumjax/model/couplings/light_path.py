"""From the way in which frames pair mask and object, to the whole way of the light."""

from pumjax._core.shapes import Shape
from pumjax.model.couplings.bandwidth import Polychromatic
from pumjax.model.couplings.coupling import Coupling
from pumjax.model.couplings.gap import MaskFirst, ObjectFirst
from pumjax.model.couplings.modes import Modes
from pumjax.model.optics.interface import Optics


def light_path(
    coupling: Coupling,
    optics: Optics,
    mask_shape: Shape,
    support_shape: Shape | None = None,
    modes: int = 1,
    dispersive: bool = True,
) -> Coupling:
    """Put around a coupling the modes, the gap and the spectrum, of which most benches have none."""
    mesh = coupling.mesh
    if modes > 1:
        coupling = Modes(coupling, modes, mesh=mesh)
    if optics.gap is not None:
        own = coupling.object_shape(mask_shape)
        margin = tuple((side - n) // 2 for side, n in zip((support_shape or own)[-2:], own[-2:], strict=True))
        if optics.mask_first:
            coupling = MaskFirst(coupling, margin, mesh=mesh)
        else:  # Beside empty frames the object is a transmission, which does not end where its array does.
            is_open = coupling.shows_mask_alone and support_shape is None
            coupling = ObjectFirst(coupling, margin, open_edges=is_open, mesh=mesh)
    return coupling if optics.bandwidth is None else Polychromatic(coupling, dispersive, mesh=mesh)
