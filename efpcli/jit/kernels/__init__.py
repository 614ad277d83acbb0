"""Numerical building blocks: noise, maths, products, resampling and threads."""
