"""Plots, the HTML report, and what a terminal or a notebook shows. All of it is drawn from a record alone."""
