"""V*, its lower and upper bound, and the choice of a route to them."""
