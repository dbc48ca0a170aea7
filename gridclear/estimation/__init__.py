"""Making demand curves from sales, samples, answers to offers and functions."""
