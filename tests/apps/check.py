"""Puts real applications behind Tenure, reads and writes at random, and compares every answer with their own."""

import argparse
import json
import signal
import sys
import time
from collections import Counter
from itertools import islice
from pathlib import Path
from random import Random
from typing import NamedTuple

import stack
from application import ANONYMOUS, USERS, Application, Client, Write
from drf import Drf
from json_server import JsonServer
from oracle import Oracle
from servers import Failure, Servers
from wordpress import WordPress

APPLICATIONS = [JsonServer, Drf, WordPress]
RECIPES = Path(__file__).parents[2] / "examples" / "recipes"
READS_PER_WRITE = 300
FLOOR = 0.8


class Setup(NamedTuple):
    name: str
    settings: dict
    # Whose reads must be hits, four times in five, while writes are rare.
    must_hit: tuple[str, ...]

    @property
    def leased(self) -> bool:
        return self.settings["consistency"] == "invalidate"

    @property
    def ignores_cookies(self) -> bool:
        rules = self.settings.get("rules", [])
        return any(rule.get("key", {}).get("cookies") == [] or rule.get("credentials") == "ignore" for rule in rules)


def setups(application: type[Application]) -> list[Setup]:
    anonymous, everyone = (ANONYMOUS.user,), (ANONYMOUS.user, *USERS)
    found = [
        Setup("ttl", {"consistency": "ttl"}, ()),
        Setup("ttl-rule", {"consistency": "ttl", "rules": [{"ttl": "1h"}]}, anonymous),
        Setup("invalidate", {"consistency": "invalidate"}, anonymous),
        Setup("partition", {"consistency": "invalidate", "rules": [{"credentials": "partition"}]}, everyone),
    ]
    recipe = json.loads((RECIPES / f"{application.recipe}.json").read_text())
    if all(recipe != setup.settings for setup in found):
        serves_users = any("credentials" in rule for rule in recipe["rules"])
        found.append(Setup("recipe", recipe, everyone if serves_users else anonymous))
    return found


class Run:
    """One application, newly installed, behind one setup."""

    def __init__(self, servers: Servers, application: Application, setup: Setup, cached: bool):
        self.application, self.setup, self.cached, self.random = application, setup, cached, application.random
        application.front = stack.start(servers, application.port, setup.settings if cached else None)
        self.oracle = Oracle(application, may_be_stale=cached and not setup.leased)
        self.guarded = list(application.needs_recipe) if setup.name == "recipe" else []
        application.has_recipe = setup.name == "recipe"
        self.plan = application.plan()
        self.reads, self.hits = Counter(), Counter()

    def read(self, phase: str, client: Client, url: str) -> int:
        """Returns the status that the application gives."""
        more = {}
        if client == ANONYMOUS and self.setup.ignores_cookies and self.random.random() < 0.5:
            more["Cookie"] = f"_ga=GA1.1.{self.random.getrandbits(32)}; _fbp=fb.1.{self.random.getrandbits(32)}"
        reply = self.application.read(self.application.front, client, url, more)
        self.reads[phase, client.user] += 1
        self.hits[phase, client.user] += "; hit" in reply.headers.get("cache-status", "")
        return self.oracle.judge(client, url, reply).status

    def write(self, write: Write) -> None:
        reply = self.application.make(write)
        self.oracle.wrote()
        outcome = reply.headers["cache-invalidation"]
        if self.cached and self.setup.leased and reply.status < 400 and outcome != "confirmed":
            self.oracle.faults["write not confirmed"].append(f"Cache-Invalidation: {outcome}")

    def quiet_phase(self) -> None:
        """Rare writes. Each client reads ten URLs of the API, and three of a user's ten are personal."""
        application, random = self.application, self.random
        popular = application.popular()
        readers = [(ANONYMOUS, popular)]
        # One user by each way of signing in.
        for client in (application.accounts[0], application.accounts[-1]):
            readers.append((client, (application.personal(client.user) + popular)[: len(popular)]))
        for _ in range(3 if self.setup.leased else 1):
            self.write(next(self.plan))
            for _ in range(READS_PER_WRITE):
                client, urls = random.choice(readers)
                url = random.choice(urls)
                if (status := self.read("quiet", client, url)) != 200:
                    raise Failure(f"the application answers {url} for {client} with {status}")

    def shuffled(self, phase: str, reads: list[tuple[Client, str]]) -> None:
        for client, url in self.random.sample(reads, len(reads)):
            self.read(phase, client, url)

    def prying_phase(self) -> None:
        """Every client asks twice for all that is personal, so once after each of the others."""
        reads = [(client, url) for url in self.application.telling() for client in self.oracle.clients]
        self.shuffled("prying", reads)
        self.shuffled("prying", reads)

    def busy_phase(self) -> None:
        """Frequent writes. Before each and after it, the writer and others read URLs that it may change."""
        application, random = self.application, self.random
        for write in islice(self.plan, application.busy_writes):
            own = application.personal(write.user)[:1] if write.action == "profile" else application.details(write.item)
            urls = [random.choice(some) for some in (own, application.lists() + self.guarded, application.popular())]
            clients = [ANONYMOUS, application.account(write.user), random.choice(self.oracle.clients)]
            reads = [(client, url) for url in urls for client in clients]
            self.shuffled("busy", reads)
            self.write(write)
            self.shuffled("busy", reads)

    def ratio(self, phase: str, *users: str) -> float:
        return sum(self.hits[phase, user] for user in users) / sum(self.reads[phase, user] for user in users)

    def play(self) -> str:
        """Returns the figures, and leaves the faults with the oracle."""
        self.quiet_phase()
        self.prying_phase()
        self.busy_phase()
        self.oracle.check_the_workload()
        for user in self.setup.must_hit if self.cached else ():
            if (ratio := self.ratio("quiet", user)) < FLOOR:
                self.oracle.faults[f"too few hits for {user}"].append(f"{ratio:.1%}, under {FLOOR:.0%}")
        quiet = ", ".join(f"{user} {self.ratio('quiet', user):.1%}" for user in (ANONYMOUS.user, *USERS))
        busy = self.ratio("busy", ANONYMOUS.user, *USERS)
        return f"{self.reads.total()} reads; hits with rare writes: {quiet}; with frequent writes: {busy:.1%}"


def passes(kind: type[Application], setup: Setup, seed: int, cached: bool) -> bool:
    began, faults = time.monotonic(), {}
    try:
        with Servers() as servers:
            application = kind(servers, Random(f"{seed} {kind.name} {setup.name}"))
            if setup == setups(kind)[0]:
                print(application.version)
            run = Run(servers, application, setup, cached)
            faults = run.oracle.faults
            figures = run.play()
    except Failure as failure:
        figures, faults["stopped"] = "not finished", [str(failure)]
    print(f"{'FAIL' if faults else 'ok  '} {kind.name} {setup.name} ({time.monotonic() - began:.0f} s): {figures}")
    for fault, cases in faults.items():
        print(f"     {fault}: {len(cases)}", *list(dict.fromkeys(cases))[:3], sep="\n       ")
    return not faults


def main() -> None:
    runs = [(kind, setup) for kind in APPLICATIONS for setup in setups(kind)]
    kinds, modes = {kind.name for kind, _ in runs}, {setup.name for _, setup in runs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=f"applications and setups to run: {', '.join(sorted(kinds | modes))}")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--no-cache", action="store_true", help="leave the filter out, to test the comparison itself")
    options = parser.parse_args()
    only = set(options.only)
    runs = [run for run in runs if run[0].name in (only & kinds or kinds) and run[1].name in (only & modes or modes)]
    if only - kinds - modes or not runs:
        parser.error(f"there is no run for {' '.join(options.only)}")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    sys.stdout.reconfigure(line_buffering=True)
    passed = sum(passes(kind, setup, options.seed, not options.no_cache) for kind, setup in runs)
    print(f"{passed} of {len(runs)} runs passed, with seed {options.seed}")
    sys.exit(passed < len(runs))


if __name__ == "__main__":
    main()
