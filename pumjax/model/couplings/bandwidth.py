"""Light of several wavelengths. Each has exit waves of its own, and the object is the same to all."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Complex, Float, Int

from pumjax._core.arithmetic import phase_in_one_turn, phasor, root, scale
from pumjax._core.control import each
from pumjax._core.shapes import ALL, Array, Frames, Masks, Object, Scalar, Waves
from pumjax.model.couplings.around import SameFrames
from pumjax.model.couplings.coupling import Allowed, Coupling, Estimate
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.optics.incoherent import Incoherent
from pumjax.model.optics.interface import Optics, Propagator
from pumjax.model.optics.physical import PhysicalOptics


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Polychromatic(SameFrames):
    """``inner`` is the coupling at the optics' own wavelength. `on_bench` computes the other fields."""

    dispersive: bool = field(metadata={"static": True})
    """Whether the design is a relief, whose phase goes as 1/λ. A beam has none, and an unknown mask's is unknown."""
    lines: Coupling | None = None
    """``inner`` at each wavelength. Each of its arrays has that axis first."""
    roots: Float[Array, " line"] | None = None
    """Of the lines' shares of the light."""
    dispersion: Complex[Array, "line masks y x"] | None = None
    """What each line multiplies the masks by."""

    def on_bench(self, optics: Optics, design: Masks) -> Coupling:
        assert isinstance(optics, PhysicalOptics)
        wavelengths, shares = optics.lines()
        # No detector sees a line's mean phase. Counting from half a turn keeps the lines' waves most alike.
        relief = (phase_in_one_turn(design) - np.pi) * self.dispersive
        return dataclasses.replace(
            self,
            inner=self.inner.on_bench(optics, design),
            lines=each(lambda factor: self.inner.on_bench(optics.at_line(factor), design), wavelengths),
            roots=root(shares),
            dispersion=each(lambda factor: phasor(relief * (1 / factor - 1)), wavelengths),
        )

    def of_frames(self, frames: Int[Array, " chosen"]) -> "Polychromatic":
        lines = jax.vmap(lambda line: line.of_frames(frames))(self.lines)
        return dataclasses.replace(super().of_frames(frames), lines=lines)

    def propagator(self, optics: Optics, build: Callable[[Optics], Propagator]) -> Propagator:
        assert isinstance(optics, PhysicalOptics)
        lines = each(lambda factor: self.inner.propagator(optics.at_line(factor), build), optics.lines().wavelengths)
        return Incoherent(lines, stacked=True)

    def exit_waves(self, x: Estimate, frames: Frames) -> Waves:
        def of_line(coupling: Coupling, amplitude: Scalar, dispersion: Masks) -> Waves:
            return scale(coupling.waves(x._replace(mask=x.mask * dispersion), frames), amplitude)

        assert self.lines is not None and self.roots is not None and self.dispersion is not None
        return jax.vmap(of_line, 0, 1)(self.lines, self.roots, self.dispersion)

    def nearest(self, waves: Waves, last: Estimate, allowed: Allowed) -> Estimate:
        """The lines' waves are nearly alike, so what they all ask for is a change of the one wave of ``inner``."""
        assert self.roots is not None
        changes = jax.vmap(scale, (1, 0))(waves - self.waves(last, ALL), self.roots)
        return self.inner.nearest(self.inner.waves(last) + changes.sum(axis=0), last, allowed)

    def undo_shift_or_twin(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> tuple[ArrayLike, Estimate]:
        return self.inner.undo_shift_or_twin(x, mask, object)

    def imprint(self, design: Masks, f: Object) -> Scalar:
        return self.inner.imprint(design, f)
