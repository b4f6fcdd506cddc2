"""All that imports Diffrax, which takes long and which the default solver does not need."""
