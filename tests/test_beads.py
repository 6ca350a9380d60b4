"""Measured data: in-line holograms of beads, scored on withheld frames and against their authors' reconstruction."""

import benches
import numpy as np
import pytest

import pumjax as pj


@pytest.fixture
def path(public_file):
    return public_file("measured/beads.npz", "the source that notebooks/5-no-mask.ipynb names")


@pytest.mark.slow
def test_three_frames_in_the_library(path):
    assert min(benches.bead_scores(path, pj.solve(benches.beads(path, slice(0, 11, 5))).object)) > 0.9


@pytest.mark.slow
def test_the_even_frames_in_one_command(path, cli):
    flags = "--frames 0:11:2 --near-field --wavelength 532nm --pixel 6.5um"
    status, _, err = cli("reconstruct", f"{path}::frames", "--distance", f"{path}::distances", *flags.split())
    assert status == 0 and "Warning" not in err
    assert min(benches.bead_scores(path, np.load("result.npz")["object"])) > 0.93
