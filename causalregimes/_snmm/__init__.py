"""Structural nested mean models: Moodie, Richardson and Stephens, Demystifying optimal dynamic treatment regimes."""
