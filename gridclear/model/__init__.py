"""What to compute: grids, their specs, and selections of them."""
