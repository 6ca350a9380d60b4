"""A measurement's files and conventions."""

from dataclasses import dataclass

from pumjax.measurement.assembly import assemble
from pumjax.measurement.conventions import Conventions
from pumjax.measurement.loading import read_files
from pumjax.problem import Problem


@dataclass(frozen=True)
class Setup(Conventions):
    """The files of a measurement and how to read them. Each field is a flag of ``pumjax reconstruct``.

    docs/files.md describes them. Lengths are in metres. A convention left at None comes from the file, or else from
    what detectors record: centred intensities.
    """

    def load(self) -> tuple[Problem, list[str]]:
        """Return the problem, and in plain words what was assumed."""
        return assemble(*read_files(self))
