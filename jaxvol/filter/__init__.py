"""Run a model's step along time: likelihoods, their derivatives, filtered series and paths.

Read ``scan`` first: its ``run_filter`` is the whole filter for one series, and the rest either
differentiates that loop or runs it on random numbers. No file asks which model it holds.

    What is run        problem              a model with its regressors and constraints
                       validation           makes one, with constraints and standardization
                       model_templates      lets similar problems share a compiled program
    At known values    scan                 the loop along time
                       evaluation           persistence, long-run variance, filtered series
                       constraint_values    the constraints' values and gradients
    Derivatives        likelihood           log-likelihoods and Hessians of a batch
                       single_pass          forward mode for one series
                       batch_pass           forward mode for many, on recursion and tangents
                       hessian_pass         second derivatives for many
                       array_pass           the same for arrays or many parameters
                       row_pass             the same for a model with no loop along time
                       passes               lays a batch pass out for the device
                       isolation            keeps a failed series out of the others' gradients
    Random paths       process              a checked simulation, run by sample_paths
                       forecast_origin      the start of a forecast, run by forecast_paths
                       forecast_origins     the same for many dates, series or parameters at once

``theta`` holds the k parameters in order, in the user's units, and m counts the constraints. One
series has arrays of shape (time,), padded after its ``length``. A batch arrives with shape
(series, time). Inside a *pass*, which is one scan over the data, it has shape (time, lanes): each
series lies in one *lane* of the last axis, so that a step is vectorised across the series.
``summary`` is a series' ``SampleStatistics``, and ``cpu`` says whether the program is compiled for
a CPU.
"""
