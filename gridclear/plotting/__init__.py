"""Matplotlib figures of cubes, fits and advice."""
