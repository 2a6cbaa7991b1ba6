"""The quality report of a scan, the page of a study, and the methods paragraph."""
