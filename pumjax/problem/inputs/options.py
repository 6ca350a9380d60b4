"""What a caller says of a problem, besides its frames and its mask."""

from typing import Any, NamedTuple

from pumjax._core import checks
from pumjax.model.couplings.coupling import Coupling
from pumjax.model.laws.constraints import Constraint
from pumjax.model.optics.fft import FFT
from pumjax.model.optics.interface import Optics
from pumjax.model.optics.own import OwnOptics


class Options(NamedTuple):
    """The keyword arguments of `Problem.from_intensities`."""

    origin: str
    delta: Any
    constraint: Constraint
    support: Any
    valid: Any
    ndim: int
    optics: Optics | None
    prior: Any
    instrument: Any
    mask_shifts: Any
    object_shifts: Any
    free_modulus: bool
    coupling: Coupling | None
    series: bool
    empty: Any
    empty_exposure: Any
    modes: int
    noise: tuple[Any, Any] | None = None
    """The gain and the read noise of intensities, and None for magnitudes."""

    @property
    def shares_mask(self) -> bool:
        """Whether all frames have the same mask."""
        return self.series or any(way is not None for way in (self.coupling, self.mask_shifts, self.object_shifts))


def as_optics(optics: Any) -> Optics:
    """Return a caller's optics, or the plain FFT for None."""
    optics = (
        FFT() if optics is None else OwnOptics(optics) if callable(optics) and not isinstance(optics, type) else optics
    )
    checks.instance("optics", optics, Optics, "FarField(wavelength, distance, pixel, detector_pixel), or a function")
    return optics
