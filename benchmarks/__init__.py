"""Speed, space and memory, each as a ratio beside a peer in one run. `python -m benchmarks --help` lists them."""
