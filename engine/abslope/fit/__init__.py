"""The algorithms behind `abslope.ABSLOPE`: covariate model, start values, SLOBE, SAEM and the posterior."""
