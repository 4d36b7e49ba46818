"""Arrays in, arrays or figures out."""
