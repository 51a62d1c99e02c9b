"""Subspace identification after Cox and Toth: regressors, Gram matrix, predictor, state, matrices."""
