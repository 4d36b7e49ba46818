"""Indirect inference: choose the parameters whose simulated paths score as the data do.

Read ``score_matching`` first, which is the method. ``matched_scores`` fits the auxiliary model to
one series and measures the distance of simulated scores from its own, and ``score_programs`` has
the compiled scores.
"""
