"""The estimators of the log models, and the least-squares mean that precedes them.

Read ``log_estimator.py`` first, and then ``mean_first.py``. A batch travels like this:

1. If the model has a mean, ``MeanFirst`` fits it by least squares (``mean_step``), and hands on the
   residuals. So every other estimator here sees series with no mean.
2. The variance equation is fitted: log-GARCH through its ARMA-X form (``arma_estimators``, with the
   arithmetic in ``log_arma``), log-ARCH by ``log_regression``, or either by maximum likelihood.
3. The methods that assume no density estimate E ln z² from their residuals, and find omega from it.

``regression``, ``restrictions`` and ``sandwich`` are the least squares that these share.
``log_statistics`` reports E ln z², and ``log_clustering`` and ``uneven_variance`` find caveats.
"""
