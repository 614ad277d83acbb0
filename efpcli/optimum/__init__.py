"""V*: the grid, the bounds, the scouts, and the choice between them."""
