"""File formats: what a file holds, and how to read any part of its values later."""
