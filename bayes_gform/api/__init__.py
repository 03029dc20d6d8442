"""The objects that users hold, which tie the other packages together."""
