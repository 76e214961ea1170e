"""The paper's twin experiment with SPEEDY, which estimates a threshold of convection."""
