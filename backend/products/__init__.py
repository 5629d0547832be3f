"""Downloads that are archived whole: folders, zip and tar files, and files of several rasters."""
