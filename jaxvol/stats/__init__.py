"""Statistics on plain arrays: covariances, tests and risk measures."""
