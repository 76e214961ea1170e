from ._errors import InputError as InputError

__version__: str
