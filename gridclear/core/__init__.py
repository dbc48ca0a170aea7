"""The tables of axes and variables, and the parsing and checking of their values."""
