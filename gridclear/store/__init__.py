"""The cube on Zarr: its format, and writing, reading, verifying and repairing it."""
