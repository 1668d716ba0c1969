"""A predictive Dataset and its products."""
