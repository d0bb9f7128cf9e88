"""What the backends share of a fit: its options, what each method serves, and its steps."""
