"""Maximum likelihood, which joins the filter to the solver.

Read ``maximum_likelihood.py`` first. It sends a padded batch one of two ways, which run the same
search:

- Little work goes to ``host_objective``, where the solver runs on NumPy and calls the small
  compiled programs of ``host_programs``.
- Much work goes to ``queue``, which compiles the whole search around a ``traced_objective``.

Both objectives derive from ``likelihood_objective``, and give the solver the unit-free
``coordinates``. ``invertibility`` searches again where no maximum is invertible, ``optax_step``
serves ``solver=``, ``reverse_search`` brings many parameters near their maximum, and ``implicit``
makes the search a function that JAX can differentiate.
"""
