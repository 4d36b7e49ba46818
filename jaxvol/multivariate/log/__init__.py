"""The first step for the multivariate log models, whose variances feed one another."""
