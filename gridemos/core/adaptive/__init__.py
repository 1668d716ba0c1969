"""The estimator of ``preset="auto"``: one pass over the runs, in the order of their issue.

``scan`` is the loop. At each run, ``local`` updates a ridge regression for every location and
lead, ``pool`` learns from a sample of locations what they share, ``record`` weighs the parts by
their earlier forecasts, and ``links`` turns the coefficients into a distribution.
docs/auto.md has the method.
"""
