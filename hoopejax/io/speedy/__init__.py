"""SPEEDY's boundary files."""
