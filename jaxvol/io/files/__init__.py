"""Readers of price files: text of any encoding and delimiter, workbooks and Parquet.

``reading`` runs the first two steps, ``interpretation`` the others, and ``decisions`` reports them.

1. ``unpacking`` gets the bytes, and ``text`` or ``workbook`` splits them into rows.
2. ``grid`` gathers the rows that ``header`` and ``body`` sort out into named columns of text.
   ``parquet`` gives such columns directly.
3. ``date_columns``, ``tickers`` and ``column_choice`` pick among the columns: by the words in
   ``vocabulary``, or by their contents, with ``counted_dates``, ``date_parts`` and ``bars``.
4. ``dates``, ``numerals`` and ``vendor_codes`` convert the cells.
"""
