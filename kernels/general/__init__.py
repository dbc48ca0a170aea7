"""The solver for any customers, and for a market of random size.

It knows the customers only by sampling d1 and d2 at values of θ.
"""
