"""The seller's tools, which stand on the engine: reading sales, fitting demand and advising."""
