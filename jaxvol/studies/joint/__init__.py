"""Monte Carlo studies and bootstraps of a multivariate model, as jobs of ``runner``.

``joint_refits`` is the base of the jobs, which hand their tables to a ``JointEstimator``.
``joint_samples`` has those of a Monte Carlo study. ``joint_bootstrap`` checks a bootstrap, whose
jobs are in ``joint_draws`` and whose result is in ``joint_bootstrap_results``.
"""
