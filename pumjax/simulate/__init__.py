"""Simulated measurements. Everything that takes a key is jittable, and depends on that key alone."""

from pumjax.simulate.exposure import frames
from pumjax.simulate.masks import draw_mask
from pumjax.simulate.measurement import Truth, measure
from pumjax.simulate.noise import add_noise
from pumjax.simulate.objects import draw_object, image

__all__ = ["Truth", "add_noise", "draw_mask", "draw_object", "frames", "image", "measure"]
