"""Each family's likelihood beside its random draw."""
