"""Model selection, by information criteria and from general to specific.

``criteria`` has ``select``. ``gets`` checks its arguments and goes through the model's equations,
``equation_search`` turns one equation into a regression, and ``simplification`` searches that.
"""
