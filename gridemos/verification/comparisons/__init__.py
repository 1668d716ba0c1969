"""Forecasts side by side: their differences, the table, and climatology as a reference."""
