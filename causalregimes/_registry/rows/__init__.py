"""From plain arrays of records to rows, for each subject alone."""
