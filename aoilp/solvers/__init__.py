"""Finding optimal policies, and proving them optimal."""
