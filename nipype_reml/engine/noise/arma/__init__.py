"""ARMA(1,1) noise, by 3dREMLfit's grid search."""
