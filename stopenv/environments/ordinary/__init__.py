"""An env that knows nothing of stopenv, taken as it is found, as a problem."""
