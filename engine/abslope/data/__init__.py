"""Reads a table into a dataset or into answers, in stages: format, header, columns and rows."""
