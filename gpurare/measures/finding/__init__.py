"""The ways of finding where a tail passes a probability."""
