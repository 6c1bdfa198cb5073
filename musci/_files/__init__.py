"""Tables, saved fits and messages on disk."""
