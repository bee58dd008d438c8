"""Life-test data, the plans that produce them, file readers and bundled samples."""
