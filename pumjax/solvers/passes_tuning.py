"""The tuned numbers of the passes in batches. They were set on simulated scans."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Residuals are relative. A pass goes once through all frames."""

    many_frames: int = 32
    """From this many on the default method begins with passes, as it always does under an unknown beam."""
    batch_frames: int = 8
    """Fewer make the mask's step noisy, and more leave a core's cache."""
    least_batches: int = 24
    """In a pass. With fewer, larger ones, a defocused beam stays near its first guess for many passes."""
    orders: int = 32
    """The passes take so many random orders of the frames in turn. Drawing each anew would take a second to compile."""

    damping: float = 0.3
    """Times the batch's most light, added to each pixel's. Less lets dim pixels take up the misfit."""
    step: float = 1.3
    """It makes up for that damping in the brightest pixels."""
    momentum: float = 0.6
    """The share of each pass's change that the next one repeats. It speeds up the slow parts of the phase."""

    tile_mask_step: float = 1
    """Of the mask, over all batches of a large scan's tile. A beam that follows each tile takes up its slope of the
    phase, and the kinks between the tiles heal very slowly."""

    real_gain: float = 0.99
    """A residual below this share of the last real gain is another."""
    patience: int = 300
    """After this many batches without one, the steps and this patience shrink."""
    least_patience: int = 2
    """In passes."""
    shrinking: float = 0.4
    """By this factor. A long step follows the noise of each batch, and shorter ones average it."""
    levels: int = 3
    """The fit ends when so many lengths of step have ceased to gain."""
    precision: int = 32
    """A residual below this many machine epsilons is exact."""

    descent_pixels: int = 2**19
    """Up to so many in all frames, a descent follows the passes under an unknown beam. With more frames the passes
    alone come near the best fit, and far sooner."""
    descent_steps: int = 500
    """Noisy frames need up to half as many, and exact ones would go on for thousands."""
    stall_residual: float = 0.05
    """A fit that ends above this has stalled. Noise alone seldom leaves more,"""
    noise_whiteness: float = 0.9
    """and its misfit is whiter than this."""
    close_residual: float = 1e-3
    """Below this no search does better, whatever the misfit looks like."""


TUNING = Tuning()
