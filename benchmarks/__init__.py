"""Speed beside well-written peers, and accuracy over many seeds: `python -m benchmarks`."""
