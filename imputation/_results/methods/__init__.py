"""The methods of `Imputations`, in one base class for each job."""
