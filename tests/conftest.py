import os
from pathlib import Path

import jax
import pytest

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_numpy_rank_promotion", "raise")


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
