"""Who was studied: the table of baseline characteristics and the flow of subjects."""
