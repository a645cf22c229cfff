"""What the camera, the scanner, the stage and the light source did, as an image shows it."""
