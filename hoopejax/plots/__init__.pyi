from ._maps import maps as maps
