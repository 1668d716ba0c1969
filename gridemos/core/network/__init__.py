"""A distributional regression network (Rasp and Lerch 2018), on arrays.

``layers`` evaluates it and ``score`` judges it, both in NumPy or in JAX. ``descent`` is the one
module that needs JAX. ``training`` turns a table of cases into a small ensemble of networks, and
``blend`` weighs that against the forecast that it corrects. docs/predictors.md has the method.
"""
