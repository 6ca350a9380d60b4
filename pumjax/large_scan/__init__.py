"""A scan too large to fit at once. It goes tile by tile, so that only one tile's frames are on a device."""
