"""Reasons to trust a result, or not to."""
