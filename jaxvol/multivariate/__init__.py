"""Models of several series, fitted in two steps: the variances and then the correlations.

``two_step`` runs a fit. Its first step is in ``margins``, or for a log model in ``log``, and its
second in ``second_step``. ``MultiFit`` shows the ``TwoStepState`` that they leave,
``joint_forecast`` forecasts from it, and ``multi_simulation`` simulates from given parameters.
``bekk`` has the one model that is fitted in a single step.

In shapes, n is the number of series. z stands for the standardised residuals or errors, e / σ.
"""
