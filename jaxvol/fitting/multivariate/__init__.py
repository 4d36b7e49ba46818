"""Fitting and simulating several series together: the variances first, then the correlations."""
