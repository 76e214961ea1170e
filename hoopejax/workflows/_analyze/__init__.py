"""One analysis of an ensemble and observations in the files of any model."""
