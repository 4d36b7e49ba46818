"""Readers of price files: text of any encoding and delimiter, and workbooks."""
