"""What an image shows of its detector: its noise, its background, and whether it is raw."""
