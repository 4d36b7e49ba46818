"""The scan along time: likelihoods, their derivatives, filtered series and simulated paths."""
