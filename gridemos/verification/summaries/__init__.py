"""From one score a case to means, histograms and tests, block by block in bounded memory."""
