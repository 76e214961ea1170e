"""From a table of observations to the rows that a filter takes, with the fate of each."""
