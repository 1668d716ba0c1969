"""The formulas of each distribution, in NumPy."""
