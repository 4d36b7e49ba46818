"""BEKK, in the forms that the rest of the package knows from a fit in two steps.

The whole model is the first step, and the second only reads its correlations.

    covariances        the second step: the matrices along the sample
    bekk_estimation    one table, or many at once
    bekk_paths         simulation and forecasts
    bekk_fit           the result
"""
