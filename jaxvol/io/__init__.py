"""Files: reading users' price files, and the format of saved results.

``files.reading`` is where a price file is read. ``archive`` writes and reads a saved result, and
``saved_keys`` lists the names in it, which must never change.
"""
