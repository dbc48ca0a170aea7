"""The `Demand` class, its text form, and collections of labelled curves."""
