"""Cutting work into blocks, and running it on threads or a Dask cluster."""
