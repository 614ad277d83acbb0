"""Engines that take callables and arrays, and know of no problem."""
