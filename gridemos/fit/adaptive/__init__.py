"""The adaptive estimator on labelled and lazy cubes. `gridemos.core.adaptive` has the method."""
