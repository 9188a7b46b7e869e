"""Moving a model to another instrument or day, for `edgehsi adapt`. Spectra here are in the model's good bands."""
