"""Work that takes many fits or many resamples: Monte Carlo studies, bootstraps, rolling windows.

``monte_carlo``, ``bootstrap`` and ``rolling`` all work in one way. The public function checks its
arguments and makes a ``Job`` of numbered replications. ``runner.run`` computes those in chunks, on
threads or an executor and with any checkpoint, and returns a table of ``Replications``. A result
class then presents that table. ``smooth_function`` and the backtests fit nothing, and need no job.
"""
