"""The percentile-adjusted and frequency-calibrated predictors."""
