"""Reproductions of the source papers, and measurements."""
