"""Private: arrays in, arrays out. No Nipype and no files."""
