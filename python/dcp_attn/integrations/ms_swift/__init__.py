"""The plug-in for ms-swift. It has a folder to itself, since ms-swift puts a plug-in's folder on sys.path."""
