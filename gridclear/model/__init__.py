"""What to compute: axes, grids and selections of them."""
