"""What a summary says of each `Cause`."""

from collections.abc import Collection

_CALIBRATE = "calibrate", "try calibrate (--calibrate)"
_STARTS = "starts", "try more starts (starts=4, or --starts 4)"
_AUTO = "auto", "try delta='auto' (--delta auto)"
_FREE_MODULUS = "free_modulus", "if the light is uneven, add free_modulus=True (--free-modulus)"
_BANDWIDTH = "bandwidth", "state the bandwidth of an LED or a pulsed source (--bandwidth)"
_MODES = "modes", "give a partly coherent beam more modes (--modes 3)"
_CHECK = "", "check the lengths and the mask file, or describe what differs from the drawing as a Defect"
_KNOWN_MASK = "", "add a pattern with a known random mask"
_ADVICE = {
    "AMBIGUITY": (
        "more than one object fits such data",
        [("", "add a pattern with another known mask or distance, or constrain the object")],
    ),
    "SPARSITY": (
        "the object has so few bright pixels that a shifted or mirrored copy may fit too",
        [("", "give a tighter delta or a support"), _KNOWN_MASK],
    ),
    "STEPS": (
        "the solve ended before the search did",
        [("", "go on from this result (start=, or --resume)"), _CALIBRATE],
    ),
    "TIGHT_BOUND": ("delta is too small, since many mask pixels lie on their bound", [_AUTO]),
    "LOOSE_BOUND": (
        "the phase bound covers most of the mask's phase range, so wrong images fit almost as well",
        [("auto", "try a smaller delta or delta='auto' (--delta auto)"), _STARTS, _KNOWN_MASK],
    ),
    "STRAY_LIGHT": (
        "stray, uneven or broadband light, since much of the misfit is smooth across the detector",
        [
            ("dark", "subtract a frame taken with the source off (--dark)"),
            _BANDWIDTH,
            _CALIBRATE,
            ("", "crop the patterns"),
        ],
    ),
    "NOISE": (
        "noise, which is strong or fills many dark pixels",
        [
            ("", "collect more light or more patterns"),
            ("prior", "for a smooth object, use prior=Smooth() (--prior smooth)"),
        ],
    ),
    "BENCH": ("the bench is a little off its drawing, since the misfit is not noise", [_CALIBRATE, _MODES, _BANDWIDTH]),
    "MISPLACED_MASK": (
        "the mask's pixels lie between the object's, or blur into each other, and their edges show in the image",
        [_CALIBRATE, ("", "align the mask, or use larger superpixels")],
    ),
    "MASK_NOT_FOUND": (
        "the search has not found the mask",
        [("", "check the mask's size"), _STARTS, ("empty", "add an empty frame or more objects"), _FREE_MODULUS],
    ),
    "NOT_SMOOTH": (
        "one frame in the near field gives only a smooth object, and this one has fine detail or steep slopes, or the "
        "speckle is finer than two pixels",
        [_FREE_MODULUS, ("", "check that the mask has not moved, or shorten the distance")],
    ),
    "SPECKLE_LOST": (
        "the frames' speckle is not that of the empty frames in places, as under steep slopes or strong scattering",
        [("", "check that each frame has its own empty frame"), ("", "shorten the distance")],
    ),
    "FINE_DETAIL": (
        "the sample has edges or detail finer than the speckle, or the speckle is too fine for the camera",
        [("", "magnify the sample"), ("", "add pairs of frames with the diffuser at other places")],
    ),
    "LEDS": (
        "the LEDs are not quite where they are stated, or some lie on the pupil's edge, or the sample is thick",
        [_CALIBRATE, ("", "check the LEDs' order and axes, the pixel and the aperture")],
    ),
    "SLOW_PHASE": (
        "the frames hardly show slow changes of the phase. The modulus and the detail are better than the estimate",
        [("", "defocus the microscope"), ("", "add LEDs just within the aperture"), ("", "judge a smaller region")],
    ),
    "OBJECT_IN_BEAM": (
        "the frames differ little between positions, so the beam may hold part of a faint or periodic object",
        [("", "give a first guess of the beam (mask, or --mask)"), ("", "use a speckled or defocused beam"), _MODES],
    ),
    "BAD_FRAME": (
        "some frames fit far worse than the others",
        [("", "look at them, and leave them out if they are faulty (valid=, or --frames)")],
    ),
    "MOSAIC": (
        "the four pixels of each 2×2 cell differ in gain, as in the raw frames of a colour sensor (a Bayer mosaic)",
        [("", "mark the pixels of the light's own colour as the only good ones (valid=, or --good-pixels)")],
    ),
    "SEARCH": (
        "the search was lost, as it is when the bench differs from its drawing",
        [_CALIBRATE, _MODES, _BANDWIDTH, _STARTS],
    ),
}
"""For each cause, the reason and its remedies. One with a name is left out if the run has followed it already."""
_BEYOND_CALIBRATION = (
    "a defect is too large for the calibration, or is none that it knows",
    [_MODES, _BANDWIDTH, _CHECK],
)


def advice_on(cause: str, followed: Collection[str]) -> tuple[str, str]:
    """Return the reason in words, and what is left to try."""
    beyond = "calibrate" in followed and cause in ("BENCH", "SEARCH")
    reason, remedies = _BEYOND_CALIBRATION if beyond else _ADVICE[cause]
    return reason, "; or ".join(text for name, text in remedies if name not in followed) or _CHECK[1]
