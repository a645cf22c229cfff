"""Files: one reader for each format, the writers, and the PSF and recipe files."""
