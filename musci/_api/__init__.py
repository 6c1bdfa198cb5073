"""The public classes and functions, which tie the layers together."""
