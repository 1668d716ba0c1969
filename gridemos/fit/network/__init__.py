"""The network on labelled and lazy cubes. `gridemos.core.network` has the method."""
