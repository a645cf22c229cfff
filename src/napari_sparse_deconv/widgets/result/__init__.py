"""A restoration in the viewer: its layers, and what can be done with it."""
