"""The census as a job sees it: read, checked, and with its domains numbered."""
