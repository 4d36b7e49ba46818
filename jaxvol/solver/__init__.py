"""Constrained minimisation of any objective, on NumPy or JAX. It knows no model.

Read ``sqp`` first: it is one iteration of sequential quadratic programming (SQP) in a trust region.
The other files serve it or drive it:

    objective, space, settings   what a caller supplies: the loss, the constraints, the limits
    host_search                  the loop on NumPy; ``estimators.likelihood.queue`` is its
                                 compiled counterpart
      search                     which starting points are run, and which result is kept
        cusps                    minima at which the slope is infinite
        sqp                      one iteration: accept or reject, test optimality, propose
          curvature              the Hessian model: information with a quasi-Newton correction
          kinks                  cutting planes, for a loss that is not smooth
          steps                  the step's subproblem, and the return to the feasible set
            qp                   the dual active-set method that solves both
    solution, status             what a caller gets back

A *run* is the sequence of iterations from one starting point. Many runs advance side by side, one
in each *lane*, which is the last axis of every array. With k parameters and m constraints, a point
has shape (k, lanes) and the constraints' Jacobian has shape (m, k, lanes). A *pass* is one
evaluation of the loss, and so one pass over the data.

A point ``x`` is in the solver's coordinates, which do not depend on the data's units, and ``theta``
is the same point in the user's units. A point is *certified* if it satisfies the first-order (KKT)
conditions to the tolerance.
"""
