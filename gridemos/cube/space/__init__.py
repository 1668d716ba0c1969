"""Grids, stations and levels, and how those of two cubes are matched."""
