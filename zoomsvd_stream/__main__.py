"""`python -m zoomsvd_stream` is the `zoomsvd` command."""

from .cli import main

if __name__ == "__main__":
    main()
