"""How good a forecast is: a score for each case, their summaries, and comparisons."""
