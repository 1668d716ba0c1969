"""What CF metadata says: names of coordinates, units, bounds and valid ranges."""
