"""From coefficients and an ensemble to predictive distributions."""
