"""`analyze`: one analysis of an ensemble that lies in files."""
