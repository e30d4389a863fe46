"""What the analyses share: resampling by subject, error rates, MCMC machinery."""
