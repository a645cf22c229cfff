"""What an image says of its camera and its microscope, worked out once."""
