"""Making a release: choosing its columns, drawing them, judging them and packing them."""
