"""One file for each model: a feature map φ(x, z), its gradient and its mean."""
