"""The table of operations, and how their requests and replies are written. It knows no transport."""
