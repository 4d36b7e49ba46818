"""What a variance equation implies: moments, stationarity and expected variances."""
