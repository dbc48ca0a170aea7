"""How to compute it: blocks, their evaluation and their scheduling."""
