"""What to compute: demand curves, axes and grids."""
