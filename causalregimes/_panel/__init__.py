"""A data frame as sorted rows with risk sets and history. Wide data become the same thing."""
