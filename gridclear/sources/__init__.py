"""Where cells are read from: a grid that is computed on demand, or an xarray Dataset."""
