"""Forest plots of subgroups and of fits side by side."""
