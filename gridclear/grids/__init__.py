"""Grids of inputs, the TOML files that specify them, and selection by coordinate."""
