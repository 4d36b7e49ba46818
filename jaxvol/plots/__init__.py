"""The figures behind the results' ``plot`` methods: arrays and frames in, a figure out.

matplotlib is slow to import, so it is imported only when a figure is drawn.
"""
