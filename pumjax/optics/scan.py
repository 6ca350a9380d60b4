"""One mask for all patterns, which moves against the object or the object against it."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from pumjax import checks
from pumjax.arithmetic import Shape, abs2
from pumjax.optics.devices import each_pattern
from pumjax.optics.instrument import Instrument
from pumjax.priors.smoothness import local_mean

_LOBES = 8  # Of the Lanczos window that shifts an object. Fewer lose fine detail, and more only cost time.
_PLAY = 8  # Pixels by which fitted positions may leave the stated range. The edge's values go on there.
_WHOLE = 1e-4  # A span this near a whole number of pixels is that number.
_MAX_SPAN = 2**16
_LEAST_OVERLAP = 0.3  # Of the lit area with its nearest neighbour. With less, mask and object cannot be told apart.
_LEAST_CELL, _ON_GRID = 9, 0.25  # A regular grid has cells of this many pixels, and positions this near its points.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scan:
    """Where the patterns were taken. One array stays, and each exit wave is it times a patch of the other."""

    shifts: Array
    """The corner of each patch, shape (J, 2)."""
    amplitudes: Array | None
    """The root of each pattern's exposure."""
    moves_mask: bool = field(metadata={"static": True})
    patch_shape: Shape = field(metadata={"static": True})
    moving_shape: Shape = field(metadata={"static": True})
    free_modulus: bool = field(metadata={"static": True})
    fractional: bool = field(metadata={"static": True})
    flaw: str = field(default="", metadata={"static": True})
    """Why these positions cannot tell an uncertain mask from the object, if so."""
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    jitter: Array | None = None
    """See `Instrument`."""

    @property
    def object_shape(self) -> Shape:
        """N."""
        return self.patch_shape if self.moves_mask else self.moving_shape

    def corrected(self, instrument: Instrument) -> "Scan":
        """Return the scan with the instrument's corrections."""
        if self.moves_mask and instrument.jitter is not None:
            raise ValueError("The instrument's jitter is that of a moving object, but the mask moves. Leave it out.")
        return dataclasses.replace(
            self,
            shifts=self.shifts if instrument.positions is None else self.shifts + instrument.positions,
            amplitudes=None if instrument.exposure is None else jnp.sqrt(instrument.exposure),
            jitter=instrument.jitter,
            fractional=self.fractional or instrument.has("scan"),
        )

    def patches(self, moving: Array, of_light: bool = False) -> Array:
        """Return ``moving(r + s_j)`` for each pattern. ``of_light`` rounds the shifts, and squares the amplitudes."""
        # A plate has flat pixels, which a shift averages. An object is smooth between its samples.
        lobes = (self.fractional and not of_light) * (1 if self.moves_mask else _LOBES)

        def patch(padded: Array, place: tuple[Array, Array | None]) -> Array:
            shift, jitter = place
            corner = jnp.floor(shift) if lobes else jnp.round(shift)
            start = corner.astype(jnp.int32) + _PLAY + (lobes > 0)
            part = lax.dynamic_slice(
                padded, (0, *start), (len(padded), *(n + max(2 * lobes - 1, 0) for n in self.patch_shape))
            )
            if not lobes:
                return part
            rows, columns = (
                _interpolation((shift - corner)[axis], None if jitter is None else jitter[axis], side, lobes)
                for axis, side in enumerate(self.patch_shape)
            )
            return jnp.einsum("ak,pkl,bl->pab", rows, part, columns, precision=lax.Precision.HIGHEST)

        # Real and imaginary parts go as planes, since XLA vectorises only real arithmetic.
        planes = jnp.stack([moving.real, moving.imag]) if jnp.iscomplexobj(moving) else moving[None]
        padded = jnp.pad(planes, [(0, 0)] + [(_PLAY + lobes,) * 2] * 2, mode="edge")
        parts = each_pattern(self.mesh, jax.vmap(patch, (None, 0)), padded, (self.shifts, self.jitter))
        if self.amplitudes is not None:
            parts *= self.amplitudes[:, None, None, None] ** (2 if of_light else 1)
        return lax.complex(parts[:, 0], parts[:, 1]) if jnp.iscomplexobj(moving) else parts[:, 0]

    def overlay(self, stack: Array, of_light: bool = False) -> Array:
        """Add each patch back in its place: the adjoint of `patches`."""
        return jax.vjp(lambda moving: self.patches(moving, of_light), jnp.zeros(self.moving_shape, stack.dtype))[1](
            stack
        )[0]

    def roles(self, mask: Any, f: Any) -> tuple[Any, Any]:
        """Return the one that moves, and the one that stays."""
        return (mask, f) if self.moves_mask else (f, mask)

    def exit_waves(self, mask: Array, f: Array) -> Array:
        """Return the exit waves, for a stack of one mask."""
        moving, fixed = self.roles(mask[0], f)
        return self.patches(moving) * fixed[None]

    def light_on(self, moving: bool, other: Array) -> Array:
        """Return how strongly the exit waves depend on each pixel of the moving or the fixed array."""
        if moving:
            light = self.overlay(jnp.broadcast_to(abs2(other), (len(self.shifts), *other.shape)), of_light=True)
            return jnp.maximum(light, local_mean(light)) if self.fractional else light  # Interpolation reaches further.
        return abs2(self.patches(other)).sum(axis=0)

    def gather(self, moving: bool, other: Array, waves: Array) -> Array:
        """Return the adjoint of `exit_waves` in the moving or the fixed array."""
        if moving:
            return self.overlay(waves * other.conj()[None])
        return jnp.sum(waves * self.patches(other).conj(), axis=0)


def _interpolation(fraction: Array, jitter: Array | None, side: int, lobes: int) -> Array:
    """Return the matrix that shifts by a fraction of a pixel. As a matrix, its adjoint is fast too."""
    offsets = np.arange(1 - lobes, lobes + 1).astype(fraction.dtype) - fraction
    taps = jnp.stack([1 - fraction, fraction]) if lobes == 1 else jnp.sinc(offsets) * jnp.sinc(offsets / lobes)
    if jitter is not None:  # To first order in the object's contrast, its motion blurs it.
        taps += jitter / 2 * jnp.diff(jnp.pad(taps, 1), 2)
    bands = np.stack([np.eye(side, side + 2 * lobes - 1, k, fraction.dtype) for k in range(2 * lobes)])
    return jnp.tensordot(taps / taps.sum(), bands, 1)


def scan_of(
    mask_shifts: Any, object_shifts: Any, free_modulus: bool, mask_shape: Shape, patterns: int, dtype: np.dtype
) -> Scan | None:
    """Check a caller's positions, or return None if there are none."""
    checks.choice("free_modulus", free_modulus, (True, False))
    if mask_shifts is None and object_shifts is None:
        if free_modulus:
            raise ValueError("free_modulus needs one mask at several positions. Give object_shifts or mask_shifts.")
        return None
    if mask_shifts is not None and object_shifts is not None:
        raise ValueError("mask_shifts and object_shifts are both given. Give the one that moved.")
    if len(mask_shape) != 2:
        raise ValueError(f"mask has shape {mask_shape}, but shifts need one flat mask. Leave out its pattern axis.")
    moves_mask = mask_shifts is not None
    name = "mask_shifts" if moves_mask else "object_shifts"
    shifts, span = spanned(name, mask_shifts if moves_mask else object_shifts, patterns)
    other = tuple(n - s if moves_mask else n + s for n, s in zip(mask_shape, span, strict=True))
    if min(other) < 1:
        raise ValueError(
            f"mask_shifts span {span} pixels, which leaves nothing of the mask {mask_shape}. They are in pixels."
        )
    patch, moving = (other, mask_shape) if moves_mask else (mask_shape, other)
    fractional = bool((np.abs(shifts - np.round(shifts)) > _WHOLE).any())
    return Scan(shifts.astype(dtype), None, moves_mask, patch, moving, free_modulus, fractional)  # type: ignore[arg-type]


def spanned(name: str, shifts: Any, patterns: int | None = None) -> tuple[np.ndarray, Shape]:
    """Return the shifts from their smallest, and the whole pixels that they span."""
    values = checks.array(name, shifts)
    if not checks.concrete(values):
        raise ValueError(f"{name} set the object's size, so they cannot be traced. Vary Instrument(positions=...).")
    checks.shaped(name, values, (len(np.atleast_1d(values)) if patterns is None else patterns, 2))
    checks.between(name, values, -np.inf, np.inf, "Give finite positions.")
    values = values.astype(float) - values.min(axis=0)
    if values.max() > _MAX_SPAN or values.max() < 0.5:
        raise ValueError(f"{name} span {values.max():.3g} pixels. They are in pixels: divide lengths by the pitch.")
    return values, tuple(int(n) for n in np.ceil(values.max(axis=0) - _WHOLE))


def flaw_of(scan: Scan, mask: np.ndarray) -> str:
    """Say why these concrete positions cannot tell an uncertain mask from the object, or return nothing."""
    from scipy.spatial import KDTree  # Slow to import, and only scans need it.

    shifts = np.unique(np.asarray(scan.shifts, float), axis=0)
    width = np.array(scan.patch_shape, float)
    if not scan.moves_mask:
        light = np.abs(mask / np.abs(mask).max()) ** 2
        width = np.array([profile.sum() ** 2 / (profile**2).sum() for profile in (light.sum(1), light.sum(0))])
    steps = shifts[KDTree(shifts).query(shifts, 2)[1][:, 1]] - shifts
    overlap = np.median(np.prod(np.maximum(1 - np.abs(steps) / width, 0), axis=1))
    if overlap < _LEAST_OVERLAP:
        return f"neighbouring positions overlap by only {overlap:.0%} of the lit area. Move in smaller steps."
    offsets = shifts[1:] - shifts[0]
    offsets = offsets[np.argsort(np.linalg.norm(offsets, axis=1))]
    aside = np.abs(offsets @ [offsets[0, 1], -offsets[0, 0]]) / np.linalg.norm(offsets[0]) > 2 * _ON_GRID
    if not aside.any():
        return "the positions lie on one line, so stripes along it can pass between mask and object. Move on both axes."
    cell = np.array([offsets[0], offsets[aside][0]])
    stray = np.abs(offsets - np.round(offsets @ np.linalg.inv(cell)) @ cell).max()
    if len(shifts) > 3 and abs(np.linalg.det(cell)) >= _LEAST_CELL and stray < _ON_GRID:
        return (
            "the positions form a regular grid, so a pattern of its period can pass between mask and object. "
            "Move each position off the grid by a few pixels."
        )
    return ""
