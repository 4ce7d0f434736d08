"""A file's bytes to cells. A format whose columns have types is a function in `typed.READERS`; the rest is text.

Cells come as DataFrames, a chunk at a time. Columns are numbered from 0, and rows by their line or place, from 1.
"""
