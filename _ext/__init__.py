"""The compiled core. It imports nothing from the package above it: limits and error classes are passed in."""
