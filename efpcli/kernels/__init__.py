"""Random numbers, vector maths, resampling, threads and the compile cache."""
