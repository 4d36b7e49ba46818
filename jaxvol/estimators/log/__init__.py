"""The estimators of the log models, and the least-squares mean that precedes them."""
