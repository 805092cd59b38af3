"""How well a fit predicts: cross-validation, goodness of fit, and hidden stretches."""
