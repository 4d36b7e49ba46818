"""Rolling forecasts by a multivariate model.

Start at ``joint_windows``, whose job fits the windows that ``table_windows`` cuts. The model is run
along them by ``window_filter``, and ``rolled_table`` looks ahead from each origin. The result
is in ``multi_rolling``, and ``rolled_portfolio`` turns it into the forecasts of one series.
"""
