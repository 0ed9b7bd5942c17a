"""The objects that the methods of results return."""
