"""Each plot draws on axes that it is given, and leaves the legend to ``canvas.add_legend``."""
