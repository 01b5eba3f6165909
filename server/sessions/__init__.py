"""Sessions: recording, finding, marking and exporting them."""
