"""One Gibbs measure: its log Z, its modes, and samples of it."""
