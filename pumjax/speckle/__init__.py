"""Speckle imaging by rays: a sample behind a diffuser that is wider than the camera, with empty frames.

The empty frame is all that is known of the diffuser, and is enough. The sample bends each ray by its phase's slope:

    I_j(r + s·∇φ(r)) = T(r) · (mean + V(r)·(I₀_j(r) − mean)),      s = wavelength·distance / (2π·pixel²)

T is the transmission with the focusing of the rays, and V the speckle's remaining contrast: the dark field.
"""
