"""Django REST framework, serving the project in notes/. It sends no Cache-Control and no validators."""

import json
import os
import sys
from pathlib import Path

from application import ANONYMOUS, PASSWORD, USERS, Application, Client, cookie_header
from servers import Servers, listens

SET_UP = f"""
import django, rest_framework
from django.contrib.auth.models import User
from django.core.management import call_command
call_command("migrate", run_syncdb=True, verbosity=0)
for user in {USERS!r}:
    User.objects.create_user(user, user + "@example.test", {PASSWORD!r})
print("Django REST framework", rest_framework.VERSION, "on Django", django.get_version())
"""


class Drf(Application):
    name = "drf"
    recipe = "rest-api"

    def start(self, servers: Servers) -> None:
        django = [sys.executable, "-m", "django"]
        project = {
            "PYTHONPATH": f"{os.environ['DRF']}:{Path(__file__).parent}",
            "DJANGO_SETTINGS_MODULE": "notes.settings",
        }
        self.version = servers.run([*django, "shell", "--verbosity", 0, "--command", SET_UP], **project).strip()
        command = [*django, "runserver", "--noreload", f"127.0.0.1:{self.port}"]
        servers.start(self.name, command, lambda: listens(self.port), **project)
        for user in USERS:
            login = {"username": user, "password": PASSWORD}
            token = json.loads(self.send(ANONYMOUS, "POST", "/token/", login).body)["token"]
            self.accounts.append(Client(user, "token", {"Authorization": f"Token {token}"}))
            browser = session(user, self.read(self.port, ANONYMOUS, "/api-auth/login/").cookies())
            reply = self.send(browser, "POST", "/api-auth/login/", login, form=True, expect=[302])
            self.accounts.append(session(user, reply.cookies()))

    def popular(self) -> list[str]:
        first, second = self.lasting
        return [
            "/notes/",
            "/notes/?search=user-a",
            "/notes/?ordering=-id&limit=3",
            "/comments/",
            f"/notes/{first}/",
            f"/notes/{second}/",
            f"/notes/{first}/comments/",
            "/users/",
            "/users/1/",
            "/",
        ]

    def personal(self, user: str) -> list[str]:
        return ["/me/", "/notes/mine/", f"/notes/{self.secret[user]}/"]

    def details(self, item: int) -> list[str]:
        # Without its slash, a URL is redirected.
        return [f"/notes/{item}/", f"/notes/{item}/?format=json", f"/notes/{item}/comments/", f"/notes/{item}"]

    def lists(self) -> list[str]:
        return ["/notes/", "/notes/?search=user-b", "/notes/mine/"]

    def create(self, client: Client, private: bool) -> int:
        note = {"text": self.text(client), "private": private}
        return json.loads(self.send(client, "POST", "/notes/", note).body)["id"]

    def update(self, client: Client, item: int) -> None:
        self.send(client, "PUT", f"/notes/{item}/", {"text": self.text(client)})

    def set_private(self, client: Client, item: int, private: bool) -> None:
        self.send(client, "PATCH", f"/notes/{item}/", {"private": private})

    def delete(self, client: Client, item: int) -> None:
        self.send(client, "DELETE", f"/notes/{item}/")

    def comment(self, client: Client, item: int) -> None:
        self.send(client, "POST", "/comments/", {"note": item, "text": self.text(client)})

    def edit_profile(self, client: Client) -> None:
        email = f"{client.user}-{next(self.serial)}@example.test"
        self.send(client, "PATCH", "/me/", {"first_name": self.text(client), "email": email})


def session(user: str, cookies: dict[str, str]) -> Client:
    return Client(user, "session", cookie_header(cookies), {"X-CSRFToken": cookies["csrftoken"]})
