"""What every layer uses: errors, findings, array conventions, sums over partitions, and pickling."""
