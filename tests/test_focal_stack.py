"""Measured data: a microscope's focal stack, fitted on the even planes and scored on the odd ones."""

import numpy as np
import pytest

import pumjax as pj

NAME = "measured/psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif"
OFFSET = 244
K = np.fft.fftshift(np.fft.fftfreq(256, 130))[72:184]
K2 = K[:, None] ** 2 + K**2
SUPPORT = K2 <= (0.85 / 520) ** 2
MASKS = np.exp(2j * np.pi * np.sqrt(np.maximum(520.0**-2 - K2, 0)) * 300 * np.arange(-12, 13)[:, None, None])


@pytest.fixture
def stack(public_file):
    return public_file(NAME, "github.com/david-hoffman/pyotf, fixtures/")


def score(pupil, stack):
    predicted = np.fft.fftshift(abs(np.fft.fft2(MASKS[1::2] * np.asarray(pupil), (256, 256))) ** 2, (1, 2))
    return np.corrcoef(predicted.ravel(), pj.io.read_array(stack)[1::2].ravel())[0, 1]


def test_the_papers_method_in_the_library(stack):
    frames = pj.io.read_array(stack, frames=slice(0, 25, 2)).astype(float)
    problem = pj.Problem.from_intensities(frames - OFFSET, MASKS[::2], origin="center", support=SUPPORT)
    assert score(pj.solve(problem, pj.DRER(stage_steps=50)).object, stack) >= 0.95


@pytest.mark.slow
def test_the_prior_gives_a_smooth_pupil(stack):
    frames = pj.io.read_array(stack, frames=slice(0, 25, 2)).astype(float) - OFFSET
    problem = pj.Problem.from_intensities(frames, MASKS[::2], origin="center", support=SUPPORT, prior=pj.Smooth())
    pupil = np.asarray(pj.solve(problem).object)
    inner = abs(pupil[0.8 * K2[SUPPORT].max() > K2])
    assert score(pupil, stack) >= 0.96 and inner.std() < 0.15 * inner.mean()


def test_the_default_method_on_the_command_line(stack, cli):
    np.save("masks.npy", MASKS)
    np.save("support.npy", SUPPORT)
    flags = f"--frames 0:25:2 --offset {OFFSET} --mask masks.npy --support support.npy"
    assert cli("reconstruct", stack, *flags.split())[0] == 0
    assert score(np.load("result.npz")["object"], stack) >= 0.95
