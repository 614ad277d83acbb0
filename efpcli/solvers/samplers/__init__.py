"""One file for each sampler: compiled steps toward a Gibbs measure, for any model."""
