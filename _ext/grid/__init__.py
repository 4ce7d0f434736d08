"""The compiled part of the grid: from single readings to rows at regular times."""
