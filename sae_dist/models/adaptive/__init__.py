"""The model of adaptive EB, which takes the shape of its mean and its errors from the survey."""
