"""Detector files in, result files out: the public face of ``formats`` and ``measurement``."""

from pumjax.formats.reading import read_array
from pumjax.measurement.diagnosis import Finding, diagnose
from pumjax.measurement.images import save_images
from pumjax.measurement.results import load_result, load_settings, save_result
from pumjax.measurement.setup import Setup
from pumjax.measurement.slm import save_mask

__all__ = [
    "Finding",
    "Setup",
    "diagnose",
    "load_result",
    "load_settings",
    "read_array",
    "save_images",
    "save_mask",
    "save_result",
]
