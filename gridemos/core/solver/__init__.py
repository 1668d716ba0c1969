"""The vector kernel: Newton's method on many windows at once. Importing it compiles nothing."""
