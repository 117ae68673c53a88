"""The driver: runs plans on back ends, decides when to stop, and says how far the result holds."""
