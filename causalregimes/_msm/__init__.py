"""Marginal structural models, over regimes or over treatment histories."""
