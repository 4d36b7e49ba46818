"""Models of several series, fitted in two steps: the variances and then the correlations."""
