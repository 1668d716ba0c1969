"""Join the variables of many files into one lazy cube."""
