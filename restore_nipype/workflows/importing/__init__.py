"""From a scanner's export to a BIDS dataset: what each series is, whose it is, and where it goes."""
