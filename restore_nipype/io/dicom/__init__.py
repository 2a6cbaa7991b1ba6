"""A scanner's export, and the BIDS dataset that is made of it. pydicom and dcm2niix read the DICOM."""
