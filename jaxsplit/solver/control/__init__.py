"""Controllers, which choose each step and reach each save."""
