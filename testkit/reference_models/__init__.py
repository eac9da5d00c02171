"""Models made as other SHRED code bases make them, as independent references for the importer's tests."""
