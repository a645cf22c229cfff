"""The docks: the only code that knows Qt and napari."""
