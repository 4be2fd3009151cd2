from django.contrib.auth.models import User
from django.db import models


class Note(models.Model):
    owner = models.ForeignKey(User, models.CASCADE, related_name="notes")
    text = models.TextField()
    private = models.BooleanField(default=False)

    class Meta:
        ordering = ["id"]


class Comment(models.Model):
    note = models.ForeignKey(Note, models.CASCADE, related_name="comments")
    text = models.TextField()

    class Meta:
        ordering = ["id"]
