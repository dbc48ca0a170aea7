"""The model: its axes and variables, demand curves, and customers."""
