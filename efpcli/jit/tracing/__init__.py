"""A NumPy formula in, a graph and its gradient out. Nothing here knows of LLVM."""

from efpcli.jit.tracing import calls  # noqa: F401  (which gives the symbols their functions)
