"""Samplers of the specimens that fit an image, and what is read from their samples."""
