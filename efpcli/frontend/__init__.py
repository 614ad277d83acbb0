"""A spec or a model file in, a checked problem out."""
