"""Point spread functions: models, measured ones, and their kernels on an image's voxels."""
