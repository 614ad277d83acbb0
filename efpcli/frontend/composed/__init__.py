"""Problems that are built from terms: `Measure`, `mean`, `apply`, `fit` and `Problem`."""
