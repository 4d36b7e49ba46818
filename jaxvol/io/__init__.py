"""Files: reading users' price files, and the format of saved results."""
