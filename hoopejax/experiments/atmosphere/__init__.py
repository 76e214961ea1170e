"""SPEEDY with real weather reports."""
