"""Compiling and running the package's functions. No other part of the package knows XLA.

Terms
-----
program
    A function that XLA has compiled for one model and one shape of data. Its *static* arguments,
    such as the model, are hashable values that decide the code. Its other arguments are arrays,
    whose values can change from call to call with no new compilation (``programs``).
template
    A static argument with its numbers and names taken out, so that they are passed as data.
    ``GARCH(presample=1.0)`` and ``GARCH(presample=7.0)`` have one template, and so share their
    programs (``templates``).
lane
    One position along the last axis of a batch's arrays, which holds one series. Parameters of
    shape ``(k,)`` become ``(k, lanes)``, so that the processor's vector instructions work on many
    series at once (``lanes``).
pass
    One run of the filter along the data, which gives the likelihood and its derivatives.
route
    How much of a fit is compiled: a pass over one series (small), a pass over many lanes (medium),
    or the passes and the solver together (large). Compiling more takes longer and runs faster, so
    the amount of work decides (``schedule``).
snapshot
    A private copy of a user's model or function, with every variable that it reads, as they stand
    at the call (``snapshot``).

From a call to a compiled program
---------------------------------
1. A public function such as ``fit`` takes a snapshot of any code that the user wrote.
2. ``schedule`` chooses the route, pads the batch to one of a few shapes, and cuts it into chunks,
   which ``threads`` spreads over the cores. A large job's go to any accelerators (``devices``).
3. ``Program`` splits its first static argument into a template and data. It looks for an
   executable for that template and those shapes in ``memory``, and then on ``disk``.
4. If there is none, JAX traces the function, and the traced text is looked up in its turn. Only if
   that fails too does ``xla`` compile it. The executable is kept in memory and on disk.

Which key serves what
---------------------
A changed function must never be served by old compiled code. Each key below decides that at a
different stage, from what is known at that stage.

``fingerprint.Fingerprint``
    Is this Python code, with all that it reads, unchanged since an earlier call? If so, it gets
    the same snapshot, which finds its programs in memory with no tracing. The fingerprint holds
    objects' identities, so it is valid in one process only.
``capture.Captured.form`` and ``.key``
    Do two small functions, such as constraints or priors, compute the same? These come from
    tracing, so functions that were written separately can share a program. ``form`` leaves out
    the numerical constants, and ``key`` includes them.
``keys.of_call``
    Which program on disk serves this call? It needs no tracing, because it relies on a digest of
    the package's source. So it exists only if no user's code takes part.
``keys.of_text``
    Which program on disk has this traced text? It is valid for any code in any process, but it
    costs a trace.

A checkpoint recognises a user's function by ``studies.design.describe_function``. That is no key
for compiled code: it must stay the same across versions of Python and JAX, so it sees less.
"""
