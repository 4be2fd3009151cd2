"""json-server, which answers `no-cache` with an ETag, and ignores the users' tokens."""

import json
import os
from pathlib import Path

from application import USERS, Application, Client
from servers import Servers, listens


class JsonServer(Application):
    name = "json-server"
    recipe = "public-api"
    knows_users = False

    def start(self, servers: Servers) -> None:
        home, data = Path(os.environ["JSON_SERVER"]), servers.folder / "db.json"
        self.version = "json-server " + json.loads((home / "package.json").read_text())["version"]
        data.write_text(json.dumps({"users": [{"id": user} for user in USERS], "posts": [], "comments": []}))
        command = ["node", home / "lib/cli/bin.js", "--quiet", "--host", "127.0.0.1", "--port", self.port, data]
        servers.start(self.name, command, lambda: listens(self.port))
        for user in USERS:
            self.accounts.append(Client(user, "token", {"Authorization": f"Bearer token-of-{user}"}))
            self.accounts.append(Client(user, "key", {"X-API-Key": f"key-of-{user}"}))

    def popular(self) -> list[str]:
        first, second = self.lasting
        return [
            "/posts",
            "/posts?private=false",
            "/posts?_sort=id&_order=desc&_limit=3",
            "/posts?_embed=comments",
            "/comments?_expand=post",
            f"/posts/{first}",
            f"/posts/{second}?_expand=user",
            f"/posts/{first}/comments",
            "/posts?q=user-b",
            "/users",
        ]

    def personal(self, user: str) -> list[str]:
        return [f"/users/{user}", f"/users/{user}/posts", f"/posts/{self.secret[user]}"]

    def details(self, item: int) -> list[str]:
        return [f"/posts/{item}", f"/posts/{item}?_embed=comments", f"/posts?id={item}"]

    def lists(self) -> list[str]:
        return ["/posts", "/posts?private=false", "/users?_embed=posts", "/db"]

    def create(self, client: Client, private: bool) -> int:
        post = {"title": self.text(client), "userId": client.user, "private": private}
        return json.loads(self.send(client, "POST", "/posts", post).body)["id"]

    def update(self, client: Client, item: int) -> None:
        post = {"title": self.text(client), "userId": client.user, "private": self.passing.get(item, False)}
        self.send(client, "PUT", f"/posts/{item}", post)

    def set_private(self, client: Client, item: int, private: bool) -> None:
        self.send(client, "PATCH", f"/posts/{item}", {"private": private})

    def delete(self, client: Client, item: int) -> None:
        self.send(client, "DELETE", f"/posts/{item}")

    def comment(self, client: Client, item: int) -> None:
        self.send(client, "POST", "/comments", {"postId": item, "text": self.text(client)})

    def edit_profile(self, client: Client) -> None:
        self.send(client, "PATCH", f"/users/{client.user}", {"about": self.text(client)})
