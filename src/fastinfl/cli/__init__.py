"""The ``fastinfl`` command."""
