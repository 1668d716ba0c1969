"""The scores that the kernel minimises, written on jets, which carry their derivatives."""
