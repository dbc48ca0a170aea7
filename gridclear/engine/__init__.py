"""How to compute it: blocks and cells as plain arrays, their scheduling, and sources of them."""
