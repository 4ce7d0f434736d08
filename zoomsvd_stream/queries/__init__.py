"""What can be asked of a range: one file for each query."""
