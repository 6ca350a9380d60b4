"""Measured data: a microscope's focal stack, fitted on the even planes and scored on the odd ones."""

import benches
import numpy as np
import pytest

import pumjax as pj

NAME = f"measured/{benches.FOCAL_STACK}"


@pytest.fixture
def stack(public_file):
    return public_file(NAME, "github.com/david-hoffman/pyotf, fixtures/")


@pytest.mark.slow
def test_the_papers_method_in_the_library(stack):
    assert benches.focal_score(stack, pj.solve(benches.focal_stack(stack), pj.DRER(stage_steps=50)).object) >= 0.95


@pytest.mark.slow
@pytest.mark.thorough
def test_the_prior_gives_a_smooth_pupil(stack):
    pupil = np.asarray(pj.solve(benches.focal_stack(stack, prior=pj.Smooth())).object)
    inner = abs(pupil[26:86, 26:86])
    assert benches.focal_score(stack, pupil) >= 0.96 and inner.std() < 0.15 * inner.mean()


@pytest.mark.slow
def test_the_default_method_on_the_command_line(stack, cli):
    masks, support = benches.pupil()
    np.save("masks.npy", masks)
    np.save("support.npy", support)
    flags = "--frames 0:25:2 --offset 244 --mask masks.npy --support support.npy"
    assert cli("reconstruct", stack, *flags.split())[0] == 0
    assert benches.focal_score(stack, np.load("result.npz")["object"]) >= 0.95
