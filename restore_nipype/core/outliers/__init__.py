"""Finding and replacing corrupted measurements."""
