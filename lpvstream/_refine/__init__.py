"""From a subspace estimate to the maximum-likelihood model, and the choice of its order and structure."""
