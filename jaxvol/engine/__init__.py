"""The likelihood scan, its derivatives, the constrained solver and the batch schedule."""
