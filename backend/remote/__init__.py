"""Files on web servers and in object storage, through fsspec."""
