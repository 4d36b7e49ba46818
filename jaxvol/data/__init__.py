"""The one door for input: checking, aligning, and the bundled series."""
