"""Files and frames to a checked person-period table."""
