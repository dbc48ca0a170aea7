"""The model solved on plain arrays. This is the layer that calls the kernels."""
