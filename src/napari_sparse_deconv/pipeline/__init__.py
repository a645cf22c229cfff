"""From an image and settings to a result: channels, time points, tiles and batches."""
