"""Reading series from the text files and workbooks that people have."""
