"""A NumPy formula in, a graph and its gradient out. Nothing here knows of LLVM."""
