"""One file for each method, each a generator of iterates; stopping; choice of strength."""
