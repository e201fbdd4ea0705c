"""Derivatives through the KKT system."""
