"""Functions from a sampler to a sampler, which add rules, editing or an analysis."""
