"""From functions to tables."""
