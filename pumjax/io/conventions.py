"""The fields of a `Setup`: a measurement's files, and how to read them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from pumjax.io.formats.names import Source
from pumjax.io.formats.reading import MAX_BYTES, Frames
from pumjax.model.instrument import Instrument
from pumjax.model.laws.constraints import Constraint, Unconstrained


@dataclass(frozen=True)
class Conventions:
    """See `Setup`, which adds the loading."""

    patterns: Source | Sequence[Source]
    mask: Source | Sequence[Source] | None = None
    """One file or "uniform" for each pattern, in the order given, or one stack. None stands for no mask,
    but with ``series`` or ``empty`` for an "unknown" one."""
    _: dataclasses.KW_ONLY
    delta: float | Source | Sequence[float | Source] = 0.0
    constraint: Constraint = Unconstrained()  # noqa: RUF009
    prior: Any = None
    support: Source | None = None
    object_size: int | tuple[int, ...] | None = None
    ndim: int = 2
    frames: Frames = None
    frames_last: bool = False
    max_bytes: int = MAX_BYTES
    quantity: str | None = None
    origin: str | None = None
    center: tuple[int, ...] | None = None
    crop: int | tuple[int, ...] | None = None
    average: int = 1
    channel: str | None = None
    saturation: float | None = None
    dark: Source | Sequence[Source] | None = None
    flat: Source | Sequence[Source] | None = None
    region: tuple[slice, ...] | None = None
    offset: float = 0.0
    gain: float | None = None
    read_noise: float | None = None
    exposure: Sequence[float] | str | None = None
    good_pixels: Source | None = None
    bad_pixels: Source | None = None
    mask_unit: str | None = None
    grey_levels: float = 256
    mask_crop: int | tuple[int | slice, ...] | None = None
    mask_bin: int = 1
    mask_flip: tuple[int, ...] = ()
    mask_transpose: bool = False
    mask_conjugate: bool = False
    wavelength: float | None = None
    distance: float | Sequence[float] | Source | None = None
    pixel: float | Sequence[float] | None = None
    detector_pixel: float | Sequence[float] | None = None
    focus_distance: float | None = None
    near_field: bool = False
    pixelated: bool | None = None
    lens: bool = True
    gap: float | None = None
    mask_first: bool = False
    bandwidth: Any = None
    """A width, a table of wavelengths and weights, or its file."""
    na: float | None = None
    """With it the optics are a `Microscope`."""
    leds: Any = None
    """A table of their positions, or its file."""
    led_pitch: float | None = None
    led_order: str = "rows"
    led_height: float | None = None
    defocus: float = 0.0
    modes: int = 1
    mask_shifts: Any = None
    """A table of positions or its file, "auto" for those in the patterns' files, or for a mask "speckle"."""
    object_shifts: Any = None
    shift_unit: str = "pixels"
    shift_transpose: bool | Literal["never"] = False
    """Swap a table's two columns. One whose titles have x before y is swapped anyway, unless this is "never"."""
    shift_flip: tuple[int, ...] = ()
    free_modulus: bool = False
    series: bool = False
    empty: Source | Sequence[Source] | None = None
    empty_exposure: float | None = None
    instrument: Instrument | Source | None = None
    """Or a result file that holds one."""
