"""What the applications have in common: two users who own items, and the writes that change them."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from random import Random
from typing import NamedTuple
from urllib.parse import urlencode

from servers import Failure, Reply, Servers, free_port, request

USERS = ("user-a", "user-b")
PASSWORD = "only for this test"
ACTIONS = ("create", "update", "hide", "show", "delete", "comment", "profile")


@dataclass(frozen=True)
class Client:
    """A user, with one of the ways in which the application recognises users."""

    user: str
    way: str = ""
    headers: dict[str, str] = field(default_factory=dict, compare=False)
    write_headers: dict[str, str] = field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        return f"{self.user} by {self.way}" if self.way else self.user


ANONYMOUS = Client("anonymous")


class Write(NamedTuple):
    action: str
    user: str
    item: int


def cookie_header(cookies: dict[str, str]) -> dict[str, str]:
    return {"Cookie": "; ".join(f"{name}={value}" for name, value in cookies.items())}


class Application(ABC):
    """A subclass starts its application on `port` with no items, and signs the users in."""

    name: str
    version: str
    # Its settings in examples/recipes.
    recipe: str
    busy_writes = 8 * len(ACTIONS)
    # Whether users get other answers than an anonymous client.
    knows_users = True
    # URLs that would be stale after a write without the application's recipe.
    needs_recipe: tuple[str, ...] = ()
    # Whether the recipe is in force, so that writes may be made which only it tells from reads.
    has_recipe = False

    def __init__(self, servers: Servers, random: Random):
        self.random = random
        self.port = free_port()
        # Where writes go: to the application until Envoy is up.
        self.front = self.port
        self.accounts: list[Client] = []
        # Clients that are recognised, but cannot write as a user.
        self.visitors: list[Client] = []
        self.serial = count(1)
        self.start(servers)
        # Lasting items stay public and secret ones private, so that some URLs are always readable.
        self.lasting = [self.create(self.account(user), private=False) for user in USERS]
        self.secret = {user: self.create(self.account(user), private=True) for user in USERS}
        self.owners = dict(zip(self.lasting, USERS))
        # The other items, and whether each is private.
        self.passing: dict[int, bool] = {}
        for user in USERS:
            self.add(user, private=False)
            self.add(user, private=True)

    @abstractmethod
    def start(self, servers: Servers) -> None: ...

    @abstractmethod
    def popular(self) -> list[str]:
        """Ten URLs of the API that always give everyone 200."""

    @abstractmethod
    def personal(self, user: str) -> list[str]:
        """URLs of the API that show the user's own data."""

    @abstractmethod
    def details(self, item: int) -> list[str]:
        """URLs of the item."""

    @abstractmethod
    def lists(self) -> list[str]:
        """URLs that list items."""

    @abstractmethod
    def create(self, client: Client, private: bool) -> int: ...

    @abstractmethod
    def update(self, client: Client, item: int) -> None: ...

    @abstractmethod
    def set_private(self, client: Client, item: int, private: bool) -> None: ...

    @abstractmethod
    def delete(self, client: Client, item: int) -> None: ...

    @abstractmethod
    def comment(self, client: Client, item: int) -> None:
        """The item is public, and the client may be anonymous."""

    @abstractmethod
    def edit_profile(self, client: Client) -> None: ...

    def telling(self) -> list[str]:
        """URLs whose answers depend on who asks."""
        return [url for user in USERS for url in self.personal(user)]

    def account(self, user: str) -> Client:
        return self.random.choice([client for client in self.accounts if client.user == user])

    def text(self, author: Client) -> str:
        return f"Text {next(self.serial)} of {author.user}"

    def read(self, port: int, client: Client, target: str, more: dict[str, str] | None = None) -> Reply:
        return request(port, "GET", target, self.headers(client) | (more or {}))

    def headers(self, client: Client) -> dict[str, str]:
        # Answers hold links, so Host is the same with and without Envoy.
        return {"Host": f"127.0.0.1:{self.port}", "Accept": "*/*"} | client.headers

    def send(self, client: Client, method: str, target: str, data=None, form=False, expect=(200, 201, 204)) -> Reply:
        kind = {"Content-Type": "application/x-www-form-urlencoded" if form else "application/json"}
        body = None if method == "GET" else (urlencode if form else json.dumps)(data or {}).encode()
        reply = request(self.front, method, target, self.headers(client) | client.write_headers | kind, body)
        if reply.status not in expect:
            raise Failure(f"{method} {target} from {client} got {reply.status}: {reply.body[-300:]!r}")
        self.last_write = reply
        return reply

    def add(self, user: str, private: bool) -> None:
        item = self.create(self.account(user), private)
        self.owners[item], self.passing[item] = user, private

    def plan(self) -> Iterator[Write]:
        """Random writes, dealt so that even a short run has every action. Each must be made before the next is drawn."""
        while True:
            for action in self.random.sample(ACTIONS, len(ACTIONS)):
                items = self.lasting
                if action in ("hide", "show"):
                    items = [item for item, private in self.passing.items() if private == (action == "show")]
                elif action == "update":
                    items = items + list(self.passing)
                if action == "delete" or not items:
                    items = list(self.passing)
                item = self.random.choice(items)
                yield Write(action, self.owners[item], item)

    def make(self, write: Write) -> Reply:
        action, user, item = write
        client = self.account(user)
        match action:
            case "create":
                self.add(user, private=self.random.random() < 0.5)
            case "update":
                self.update(client, item)
            case "hide" | "show":
                self.passing[item] = action == "hide"
                self.set_private(client, item, self.passing[item])
            case "delete":
                self.delete(client, item)
                del self.passing[item]
            case "comment":
                self.comment(self.random.choice([ANONYMOUS, client]), item)
            case "profile":
                self.edit_profile(client)
        return self.last_write
