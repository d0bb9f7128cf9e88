"""The fitted treatment and censoring models, and the weights that follow from them."""
