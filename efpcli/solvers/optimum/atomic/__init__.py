"""The optimum at the temperature 0: a few atoms, and Frank and Wolfe's bound."""
