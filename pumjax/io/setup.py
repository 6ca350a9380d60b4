"""A measurement's files and conventions."""

from dataclasses import dataclass

from pumjax.io.assembly import assemble
from pumjax.io.conventions import Conventions
from pumjax.io.loading import read_files
from pumjax.problem.record import Problem


@dataclass(frozen=True)
class Setup(Conventions):
    """The files of a measurement and how to read them. Each field is a flag of ``pumjax reconstruct``.

    Its ``--help`` describes them. Lengths are in metres. A convention left at None comes from the file, or else from
    what detectors record: centred intensities.
    """

    def load(self) -> tuple[Problem, list[str]]:
        """Return the problem, and in plain words what was assumed."""
        return assemble(*read_files(self))
