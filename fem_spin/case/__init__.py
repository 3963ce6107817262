"""Case files: a thin reader over the Python API."""
