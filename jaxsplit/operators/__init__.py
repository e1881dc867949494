"""How one term advances. Nothing here knows of methods."""
