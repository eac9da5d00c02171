"""One reader for each file format. `shred_data.load` lists them, and says what a reader must do."""
