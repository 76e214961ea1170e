"""What runs write and read again: series, climatologies and tuned filters."""
