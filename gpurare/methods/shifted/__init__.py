"""Importance sampling for dependent parts and loans, by shifting the normals behind their copula."""
