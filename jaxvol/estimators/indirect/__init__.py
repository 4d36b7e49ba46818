"""Indirect inference: choose the parameters whose simulated paths score as the data do.

score_matching       the method: read it first
matched_scores       one series' auxiliary fit, and the distance of simulated scores from it
score_programs       the compiled scores, of the data and of simulated paths
"""
