"""The estimation methods, their options, and the batch of series that they run on.

Read ``estimator.py`` first: it says what a method implements. A batch travels like this:

1. ``methods.read_estimator`` checks a model and its ``options.FitOptions``, and sets up the
   ``Estimator`` that ``method=`` names.
2. ``batch.Batch`` joins that to a checked panel. Its ``solve`` pads the series a chunk at a time,
   and hands each chunk to the estimator, which returns a ``Solution``.
3. ``fitted_state.FittedState`` keeps the batch and its solution. Results read it, and it computes
   covariances and filtered paths when they are first asked for.
4. ``failures`` raises for a fit with no estimate, and ``caveats`` warns where inference is unsafe.

The methods are in ``likelihood/``, ``linear.py``, ``moments.py`` and ``log/``. A new one is a
subclass of ``Estimator`` and a line in ``methods.METHODS``.
"""
