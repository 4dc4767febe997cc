"""Read the files of Stata, SPSS, SAS and R. Their own missing values become nulls."""
