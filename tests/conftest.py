import os
from pathlib import Path

import jax
import pytest

os.environ["MPLBACKEND"] = "agg"
# The tests spend their time compiling, so they ask for less optimisation. XLA ends the process at a flag that it does
# not know, and only JAX 0.10 is sure to have the last two, which halve that time again.
_FLAGS = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
_OLDER_FLAGS = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", _FLAGS + _OLDER_FLAGS * (jax.__version_info__ < (0, 11)))
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def least_optimisation(request):
    """With none at all, programs compile twice as fast and run three times slower. Few tests lose by that."""
    marks = {mark.name for mark in request.node.iter_markers()}
    least = not (marks >= {"slow", "long"} or "public_file" in request.fixturenames)
    if least != jax.config.read("jax_disable_most_optimizations"):
        jax.clear_caches()  # The two round differently, so no test may depend on which ran before it.
        jax.config.update("jax_disable_most_optimizations", least)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def public_file():
    """Find a third-party file under PUMJAX_DATA, or skip."""

    def find(name, source):
        path = Path(os.environ.get("PUMJAX_DATA", "")) / name
        if "PUMJAX_DATA" not in os.environ or not path.exists():
            pytest.skip(f"needs {name} under PUMJAX_DATA, from {source}")
        return path.resolve()

    return find


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in this process and in an empty folder. Returns the status, stdout and stderr."""
    from pumjax.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*args):
        capsys.readouterr()
        try:
            status = main([*map(str, args), "--no-cache"])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
