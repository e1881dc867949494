"""Write the saves of a long solve to disk as they are made, and go on after a break."""
