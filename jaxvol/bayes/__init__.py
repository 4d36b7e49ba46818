"""Data cloning and posteriors. blackjax and numpyro are imported only when a chain is run."""
