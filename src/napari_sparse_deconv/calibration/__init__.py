"""From beads to a PSF, and from a PSF to the positions of point sources."""
