"""Looking after a store: backup, verify, prune and drop."""
