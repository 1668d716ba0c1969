"""From an ensemble and observations to coefficients: windows, pooling and estimation."""
