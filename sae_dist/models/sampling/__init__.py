"""The survey's design: variances, intervals and calibration."""
