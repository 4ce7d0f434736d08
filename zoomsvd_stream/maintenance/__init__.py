"""Looking after a store: verifying and backing it up, pruning and dropping streams, and erasing or amending them."""
