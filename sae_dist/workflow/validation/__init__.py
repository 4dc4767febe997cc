"""`validate`: a job's methods, judged on held-out parts of its survey."""
