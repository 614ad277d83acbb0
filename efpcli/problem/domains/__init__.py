"""Domains and reference laws, with all that depends on the geometry."""
