"""Many fits: Monte Carlo studies and bootstraps, with checkpoints and executors."""
