"""Import paths of earlier releases. Each leads to the module that does its job now."""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "constraints": "unknowns.constraints",
    "farfield": "optics.fft",
    "metrics": "evidence.metrics",
    "projectors": "projections.paper",
    "waves": "projections.joint",
    "solvers.evidence": "evidence.verdict",
    "solvers.result": "evidence.result",
    "montecarlo.ledger": "montecarlo.checkpoint",
    "priors": "unknowns",
    "priors.constraints": "unknowns.constraints",
    "priors.smoothness": "unknowns.smoothness",
    "optics.counts": "model.noise",
    "optics.instrument": "model.instrument",
    "optics.scan": "model.scan",
    "solvers.calibration.rounds": "calibrating",
    "solvers.driver": "solving",
    "solvers.gradient": "solvers.descent.gradient",
    "solvers.raar": "solvers.joint.raar",
    "solvers.schedule": "solvers.joint.stages",
    "io.stored": "formats.lazy",
    "io.gathering": "measurement.loading",
    **{f"io.{name}": f"formats.{name}" for name in ("arrays", "atomic", "hdf5", "images", "reading", "text")},
    **{f"io.{name}": f"measurement.{name}" for name in ("assembly", "detector", "diagnosis", "results", "setup")},
}


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers an import of an old path with the new module itself, so that pickles load too."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        return importlib.util.spec_from_loader(name, self) if package == "pumjax" and path in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(f"pumjax.{MOVED[module.__name__.partition('.')[2]]}")
