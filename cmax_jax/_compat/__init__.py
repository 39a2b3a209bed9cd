"""What serves only old files and old names. It is imported when one of those turns up."""
