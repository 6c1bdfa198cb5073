"""The formula language: what may be written, and how it becomes a recipe."""
