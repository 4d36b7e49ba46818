"""The fitting and simulation verbs, and their results."""
