from django.urls import include, path
from rest_framework.authtoken.views import obtain_auth_token
from rest_framework.routers import DefaultRouter

from . import views

router = DefaultRouter()
router.register("notes", views.Notes, "note")
router.register("comments", views.Comments, "comment")
router.register("users", views.Users)

urlpatterns = [
    path("me/", views.Me.as_view()),
    path("token/", obtain_auth_token),
    path("api-auth/", include("rest_framework.urls")),
    *router.urls,
]
