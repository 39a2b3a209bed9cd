"""What only the files stored by earlier releases need."""
