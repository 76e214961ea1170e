"""`python -m hoopejax`."""

from .cli import main

main()
