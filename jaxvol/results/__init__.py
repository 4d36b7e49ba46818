"""The results for one series or a panel, and the tables that all results share.

Read ``single_fit`` first. A ``Fit`` puts labels on a ``FittedState``: ``filtered`` gives its series
and forecasts, ``long_run`` its persistence and long-run variance, and ``summary_notes`` the notes
under its table. Every result prints as a ``report.Report``. One that can be saved derives from
``saved_result.Saved``, and ``fit_records`` and ``model_records`` say what its file holds.
"""
