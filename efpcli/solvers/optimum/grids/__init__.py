"""The optimum and the exact flow in a few coordinates, by quadrature."""
