"""PtyLab's Fourier ptychography on the frames of microscope.py. It runs in PtyLab's own environment."""

import itertools
import json
import sys
import time

import h5py
import numpy as np
import PtyLab
from PtyLab import Engines

WAVELENGTH, NA, PIXEL, HEIGHT = 532e-9, 0.1, 1.845e-6, 91.54e-3
ENGINES, PASSES = ("qNewton", "mqNewton"), (10, 30)


def fitted(engine: str, corrects: bool, passes: int) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the seconds, the object and the pupil. It may correct each frame's brightness."""
    data, found, params, monitor, *_ = PtyLab.easyInitialize("frames.h5", operationMode="FPM", dummyMonitor=True)
    params.gpuSwitch, params.positionOrder, params.probeBoundary = False, "NA", True
    params.intensityConstraint = "fluctuation" if corrects else "standard"
    params.intensityScaling = np.ones(data.numFrames)
    solver = getattr(Engines, engine)(found, data, params, monitor)
    solver.numIterations, began = passes, time.perf_counter()
    solver.reconstruct()
    spectrum = np.fft.ifftshift(np.squeeze(found.object))
    return time.perf_counter() - began, np.fft.fftshift(np.fft.fft2(spectrum)), np.squeeze(found.probe)[::-1, ::-1]


with np.load(sys.argv[1]) as given, h5py.File("frames.h5", "w") as file:
    fields = {"ptychogram": given["magnitudes"] ** 2, "encoder": given["leds"], "dxd": PIXEL, "magnification": 1.0}
    file.update(fields | {"wavelength": WAVELENGTH, "zled": HEIGHT, "NA": NA})
runs = []
for engine, corrects, passes in itertools.product(ENGINES, (False, True), PASSES):
    seconds, f, pupil = fitted(engine, corrects, passes)
    name = engine + " with brightnesses" * corrects
    np.savez(f"{name}{passes}.npz", object=f, pupil=np.roll(pupil, 1, (0, 1)))
    runs.append((name, passes, seconds))
print("\n" + json.dumps(runs))
