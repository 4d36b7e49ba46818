"""Readers of price files: text of any encoding and delimiter, and workbooks.

``reading`` runs the steps. ``text`` or ``workbook`` splits the file into rows, ``header`` gathers
them into named columns, ``column_choice`` picks among those, and ``numerals`` and ``dates`` convert
their cells.
"""
