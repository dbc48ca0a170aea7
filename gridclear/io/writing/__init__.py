"""Writing rows as text, markup, Parquet or a workbook."""
