"""The two steps of a multivariate fit for many tables at once. ``joint_estimator`` joins them.

    stacked_tables       the data, and the records that a first step hands on
    margin_fits          univariate margins, as one batch of tables × series
    equation_fits        a ``MultiLogARCH``, one batch for each equation
    varma_fits           a ``MultiLogGARCH``
    correlation_fits     the second step, with one table in each of the solver's lanes
      dcc_lanes          its likelihood, compiled for a block of tables
      dcc_entries        the density for few series, written out
    separate_steps       the second step of any other DCC, a table at a time
    correlation_errors   the two-step standard errors

Arrays have the tables first and time second, except in ``dcc_lanes``.
"""
