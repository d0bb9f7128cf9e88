"""Effects set side by side: those of subgroups, and those of several fits."""
