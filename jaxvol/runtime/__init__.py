"""Devices, threads, compiling and its caches. No other part of the package knows XLA."""
