"""The optional parts of the model contract, one class a file.

``Model`` inherits them all. Every hook has a default, so a model overrides only those of the
features that it wants.
"""
