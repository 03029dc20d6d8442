"""``[data.read]``: keys that override what is inferred about a file."""

from bayes_gform.study.base import Spec


class Read(Spec):
    """How to read the data file. Whatever is left out is inferred."""
