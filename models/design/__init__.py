"""Calendar, holidays and covariates as columns: the regression part of any process."""
