"""The compiled updater: what a commit does for every stream that it has rows for."""
