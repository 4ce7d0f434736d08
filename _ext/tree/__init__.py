"""Reading the tree of summaries: checksums, tapes, index entries, and the walk over them."""
