"""Where results go: the cube on Zarr, and reading it back."""
