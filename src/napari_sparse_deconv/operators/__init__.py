"""Linear operators on (z, y, x) float32 volumes. Every FFT is here."""
