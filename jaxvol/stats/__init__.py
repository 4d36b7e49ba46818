"""Statistics on plain arrays: covariances, tests and risk measures.

The files stand alone, and know no model. ``covariance`` has the standard errors of every fit.
"""
