"""What `impute` returns, and the plots, reports and files that are made from it."""
