"""The ``jaxvol`` command.

``main`` starts it, ``arguments`` declares each command's options, and ``commands`` does the work.
Only the work imports JAX, so that the help appears at once.
"""
