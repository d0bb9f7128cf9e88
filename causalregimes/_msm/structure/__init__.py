"""The structural model, over regimes or over treatment histories."""
