"""From a measure to the potential that particles feel."""
