"""Steps that keep draws within rules and skip patterns."""
