from .core import Core


class Analysis(Core):
    """."""
