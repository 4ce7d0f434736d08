"""The query worker, which answers the request topic."""
