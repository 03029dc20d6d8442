"""Labelled draws, tables, contrasts, saving and loading."""
