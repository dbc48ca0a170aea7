"""A module for each command, with its `SUMMARY`, `add_flags` and `run`.

They import the numerical stack only when they run, so that `--help` is quick.
"""
