"""The members' files, and the files that an analysis writes."""
