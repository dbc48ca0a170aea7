"""Demand curves: from formulas, tables, samples and text."""
