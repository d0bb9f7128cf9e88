"""The parts of a saved fit that the backends share. Each module writes one part and reads it back."""
