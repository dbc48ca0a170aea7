"""Estimates demand from sales, samples of valuations, answers to offers and functions.

Results are plain data: the parameters or knots of a curve, and a summary of the fit. The package
`demand` wraps them in a `Demand`. A table of sales passes through three modules: `columns` decides
what its columns mean, `demand_table` splits its rows by product, and `from_data` fits each product
with a routine from `fits`.
"""
