"""Judges each answer that came through Envoy by the application's own."""

from collections import defaultdict
from os.path import commonprefix
from typing import NamedTuple

from application import ANONYMOUS, Application, Client
from servers import Failure, Reply


class Answer(NamedTuple):
    """What is compared, byte for byte."""

    status: int
    content_type: str | None
    location: str | None
    body: bytes

    @classmethod
    def of(cls, reply: Reply) -> "Answer":
        return cls(reply.status, reply.headers["content-type"], reply.headers["location"], reply.body)


class Oracle:
    def __init__(self, application: Application, may_be_stale: bool):
        self.application, self.may_be_stale = application, may_be_stale
        self.clients = [ANONYMOUS, *application.accounts, *application.visitors]
        # Every answer that the application gave when asked directly, by URL and client.
        self.history: dict[str, dict[Client, set[Answer]]] = defaultdict(lambda: defaultdict(set))
        # Those since the last write. Only writes change answers, as a run with no cache shows.
        self.current: dict[tuple[Client, str], Answer] = {}
        self.faults: dict[str, list[str]] = defaultdict(list)

    def wrote(self) -> None:
        self.current.clear()

    def ask(self, client: Client, url: str) -> Answer:
        if (client, url) not in self.current:
            answer = Answer.of(self.application.read(self.application.port, client, url))
            if answer.status >= 500:
                raise Failure(f"the application answers {url} with {answer.status}: {answer.body[-300:]!r}")
            self.current[client, url] = answer
            self.history[url][client].add(answer)
        return self.current[client, url]

    def judge(self, client: Client, url: str, reply: Reply) -> Answer:
        """Notes a fault if there is one, and returns the right answer. No write may come between the read and this."""
        got, right = Answer.of(reply), self.ask(client, url)
        history, status = self.history[url], reply.headers.get("cache-status", "")
        if self.may_be_stale and "; stored" in status:
            # Another client may get this copy later, which is right only if it is that client's answer now.
            for other in self.clients:
                self.ask(other, url)
        if got == right or (self.may_be_stale and got in history[client]):
            return right
        owners = [other for other in self.clients if got in history[other]]
        if not owners:
            kind = "an answer that the application was not seen to give"
        elif client in owners or not self.application.knows_users:
            kind = "an answer from before a write"
        else:
            kind = f"{client.user} got another client's answer"
        self.faults[kind].append(f"{url} for {client} ({status}): {difference(got, right)}")
        return right

    def check_the_workload(self) -> None:
        """A run in which no answer changed, or none was personal, would pass with any cache."""
        urls = self.history.values()
        if not any(len(answers) > 1 for url in urls for answers in url.values()):
            raise Failure("no write changed an answer")
        for client in self.clients[1:] if self.application.knows_users else []:
            if not any(url[client] and url[ANONYMOUS] and not url[client] & url[ANONYMOUS] for url in urls):
                raise Failure(f"{client} never got other answers than an anonymous client")


def difference(got: Answer, right: Answer) -> str:
    if got[:3] != right[:3]:
        return f"got {got[:3]} {got.body[:120]!r}, not {right[:3]}"
    start = max(0, len(commonprefix([got.body, right.body])) - 30)
    return f"at byte {start}, got {got.body[start : start + 80]!r}, not {right.body[start : start + 80]!r}"
