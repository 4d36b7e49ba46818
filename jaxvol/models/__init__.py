"""Models, means and error distributions, in pure JAX.

``base.py`` has the contract that every model meets, and ``parts/`` its optional hooks.
``variance.py`` meets that contract for any variance equation. Each family has a file of its own,
and ``theory/`` has the formulas that families share.
"""
