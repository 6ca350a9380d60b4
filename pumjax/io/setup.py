"""A measurement's files and conventions."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from pumjax.constraints import Constraint, Unconstrained
from pumjax.io.assembly import assemble
from pumjax.io.gathering import read_files
from pumjax.io.reading import MAX_BYTES, Frames, Source
from pumjax.problem import Problem


@dataclass(frozen=True)
class Setup:
    """The files of a measurement and how to read them. Each field is a flag of ``pumjax reconstruct``.

    docs/files.md describes them. A convention left at None comes from the file, or else from what detectors
    record: centred intensities.
    """

    patterns: Source | Sequence[Source]
    mask: Source | Sequence[Source]
    """One file or "uniform" for each pattern, in the order given, or one stack."""
    _: dataclasses.KW_ONLY
    delta: float | Source | Sequence[float | Source] = 0.0
    constraint: Constraint = Unconstrained()  # noqa: RUF009
    support: Source | None = None
    ndim: int = 2
    frames: Frames = None
    frames_last: bool = False
    max_bytes: int = MAX_BYTES
    quantity: str | None = None
    origin: str | None = None
    center: tuple[int, ...] | None = None
    crop: int | tuple[int, ...] | None = None
    dark: Source | None = None
    offset: float = 0.0
    exposure: Sequence[float] | str | None = None
    good_pixels: Source | None = None
    bad_pixels: Source | None = None
    mask_unit: str | None = None
    grey_levels: float = 256
    mask_flip: tuple[int, ...] = ()
    mask_transpose: bool = False
    mask_conjugate: bool = False

    def load(self) -> tuple[Problem, list[str]]:
        """Return the problem, and in plain words what was assumed."""
        return assemble(*read_files(self))
