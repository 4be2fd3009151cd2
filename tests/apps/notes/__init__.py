"""A small Django REST framework project, written with no cache in mind."""
