"""Data cloning and posteriors: Markov chains on likelihood^K × prior, for K clones of the data.

``inference`` has the public functions, and ``sampler_arguments`` and ``priors`` check their
arguments. ``ordering`` and ``density`` build the density, around the likelihood of
``chain_likelihood``. ``sampling`` starts the chains at the ``modes`` and moves them with the
compiled ``kernels``. The two ``_results`` modules show the draws.

blackjax and numpyro are imported only when they are first needed.
"""
