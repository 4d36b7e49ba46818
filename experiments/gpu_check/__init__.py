"""What jaxvol's programs cost on a GPU: ``make gpu-check``, or ``python -m experiments.gpu_check``.

``compiled_jobs`` lists the programs, ``a100`` compiles them with no GPU at hand, and ``launches``
reads the compiler's output. ``comparison`` runs whole jobs on a CPU and on a real GPU.
"""
