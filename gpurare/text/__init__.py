"""Text as people write it: models, numbers, files and JSON."""
