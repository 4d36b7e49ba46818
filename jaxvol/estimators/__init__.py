"""The estimation methods, their options, and the batch of series that they run on."""
