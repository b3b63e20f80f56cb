"""Reading the estimates, variances and degrees of freedom of other libraries' fits."""
