"""Expressions and terms: parse, check, and evaluate over a history."""
