"""What a batch reads, writes and skips, on disk and in object storage."""
