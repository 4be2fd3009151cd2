"""Debian's WordPress, on MariaDB and PHP's own web server. Only wp-config.php is ours."""

import html
import json
import os
import re
import shutil
import time
from base64 import b64encode
from datetime import datetime, timedelta
from pathlib import Path

from application import ACTIONS, ANONYMOUS, PASSWORD, USERS, Application, Client, cookie_header
from servers import Failure, Servers, listens

API = "/wp-json/wp/v2"
EXTENSIONS = ["mysqlnd", "mysqli", "ctype", "xml", "dom"]
NONCE_TICK = 12 * 3600

# Application passwords need HTTPS, except in a `local` environment.
CONFIG = """<?php
define('DB_HOST', 'localhost:{socket}');
define('DB_NAME', 'wordpress');
define('DB_USER', 'wordpress');
define('DB_PASSWORD', '');
define('WP_HOME', 'http://127.0.0.1:{port}');
define('WP_SITEURL', WP_HOME);
define('WP_DEFAULT_THEME', 'twentytwentythree');
define('WP_ENVIRONMENT_TYPE', 'local');
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('DISABLE_WP_CRON', true);
$table_prefix = 'wp_';
require_once ABSPATH . 'wp-settings.php';
"""


def unpacked(pattern: str) -> Path:
    """A file of a Debian package. Dependencies that the system has already are not unpacked."""
    for root in (os.environ["WORDPRESS"], "/"):
        if found := sorted(Path(root).glob(pattern)):
            return found[-1]
    raise Failure(f"Debian's packages have no {pattern}")


def dangling(folder: str, names: list[str]) -> list[str]:
    return [name for name in names if not Path(folder, name).exists()]


class WordPress(Application):
    name = "wordpress"
    recipe = "wordpress"
    busy_writes = 3 * len(ACTIONS)
    # A feed's validators follow the latest edit only, so they miss a deletion.
    needs_recipe = ("/feed", "/comments/feed", "/?feed=rss2")

    def start(self, servers: Servers) -> None:
        # Users' pages hold nonces, which change with no write at noon and midnight UTC.
        if (left := -time.time() % NONCE_TICK) < 180:
            time.sleep(left + 1)
        self.install(servers)
        self.in_admin: dict[str, Client] = {}
        for user in USERS:
            self.sign_in(user)
        self.add_visitors()

    def install(self, servers: Servers) -> None:
        libraries = {"LD_LIBRARY_PATH": os.environ["WORDPRESS_LIBRARIES"]}
        data, socket, site = (servers.folder / name for name in ("data", "mariadb.sock", "site"))
        (data / "wordpress").mkdir(parents=True)
        # Only this user can reach the socket, so the database needs no accounts.
        command = [unpacked("usr/sbin/mariadbd"), "--no-defaults", "--skip-networking", "--skip-grant-tables"]
        command += [f"--datadir={data}", f"--socket={socket}", f"--basedir={os.environ['WORDPRESS']}/usr"]
        command += ["--innodb-flush-log-at-trx-commit=0", *(["--user=root"] if os.geteuid() == 0 else [])]
        servers.start("mariadb", command, lambda: listens(socket), **libraries)

        # Debian's own wp-config.php reads only from /etc, hence a copy.
        shutil.copytree(unpacked("usr/share/wordpress"), site, ignore=dangling)
        (site / "wp-config.php").write_text(CONFIG.format(socket=socket, port=self.port))
        php = [unpacked("usr/bin/php[0-9]*"), "-n", "-d", "sendmail_path=true", "-d", "display_errors=stderr"]
        php += ["-d", f"zend_extension={unpacked('usr/lib/php/*/opcache.so')}"]
        for extension in EXTENSIONS:
            php += ["-d", f"extension={unpacked(f'usr/lib/php/*/{extension}.so')}"]
        command = [*php, "-S", f"127.0.0.1:{self.port}", "-t", site]
        servers.start("php", command, lambda: listens(self.port), **libraries)
        installer = Path(__file__).with_name("wordpress_install.php")
        self.version = servers.run([*php, installer, site, PASSWORD, *USERS], **libraries)

    def sign_in(self, user: str) -> None:
        reply = self.send(ANONYMOUS, "POST", "/wp-login.php", {"log": user, "pwd": PASSWORD}, form=True, expect=[302])
        cookies = reply.cookies()
        ajax = self.read(self.port, ANONYMOUS, "/wp-admin/admin-ajax.php?action=rest-nonce", cookie_header(cookies))
        self.in_admin[user] = Client(user, "admin cookies", cookie_header(cookies))
        # A browser sends the other cookies only under /wp-admin.
        cookie = cookie_header({name: value for name, value in cookies.items() if name.startswith("wordpress_logged")})
        script = Client(user, "cookie and nonce", cookie | {"X-WP-Nonce": ajax.body.decode()})
        reply = self.send(script, "POST", f"{API}/users/me/application-passwords", {"name": "test"})
        basic = b64encode(f"{user}:{json.loads(reply.body)['password']}".encode()).decode()
        self.accounts += [Client(user, "application password", {"Authorization": f"Basic {basic}"}), script]
        self.visitors.append(Client(user, "cookie", cookie))

    def add_visitors(self) -> None:
        """WordPress also knows a visitor by a post's password, and by the address left with a comment."""
        first, second = USERS
        post = self.post(self.account(first), private=False) | {"password": PASSWORD}
        locked = json.loads(self.send(self.account(first), "POST", f"{API}/posts", post).body)["id"]
        self.locked = f"/archives/{locked}"
        unlock = {"post_password": PASSWORD}
        reply = self.send(ANONYMOUS, "POST", "/wp-login.php?action=postpass", unlock, form=True, expect=[200, 302])
        self.visitors.append(Client(first, "post password", cookie_header(reply.cookies())))
        form = self.comment_form(second, 1) | {"wp-comment-cookies-consent": "yes"}
        reply = self.send(ANONYMOUS, "POST", "/wp-comments-post.php", form, form=True, expect=[302])
        self.visitors.append(Client(second, "comment cookies", cookie_header(reply.cookies())))

    def comment_form(self, author: str, item: int) -> dict:
        email = f"{author}-comments@example.test"
        return {"comment_post_ID": item, "author": author, "email": email, "comment": self.text(ANONYMOUS)}

    def popular(self) -> list[str]:
        first, second = self.lasting
        return [
            f"{API}/posts",
            f"{API}/posts?author=2",
            f"{API}/posts?per_page=2&_embed",
            f"{API}/comments",
            f"{API}/posts/{first}",
            f"{API}/posts/{second}",
            f"{API}/users",
            f"{API}/search?search=user-b",
            f"{API}/categories",
            f"{API}/pages",
        ]

    def personal(self, user: str) -> list[str]:
        return [f"{API}/users/me?context=edit", f"{API}/posts?status=private", f"{API}/posts/{self.secret[user]}"]

    def telling(self) -> list[str]:
        # A user's feed holds private posts, under the same ETag as everyone's.
        return [*super().telling(), "/", f"/archives/{self.lasting[0]}", self.locked, "/feed"]

    def details(self, item: int) -> list[str]:
        return [f"{API}/posts/{item}", f"/archives/{item}", f"/?p={item}"]

    def lists(self) -> list[str]:
        return ["/", "/?s=Text", f"{API}/posts", f"{API}/posts?status=publish,private"]

    def post(self, client: Client, private: bool) -> dict:
        # Lists are ordered by date, and the order of equal dates is not defined.
        date = (datetime(2020, 1, 1) + timedelta(hours=next(self.serial))).isoformat()
        return {"title": self.text(client), "content": self.text(client), "date": date, "status": status(private)}

    def create(self, client: Client, private: bool) -> int:
        return json.loads(self.send(client, "POST", f"{API}/posts", self.post(client, private)).body)["id"]

    def update(self, client: Client, item: int) -> None:
        self.send(client, "PUT", f"{API}/posts/{item}", {"title": self.text(client)})

    def set_private(self, client: Client, item: int, private: bool) -> None:
        self.send(client, "POST", f"{API}/posts/{item}", {"status": status(private)})

    def delete(self, client: Client, item: int) -> None:
        if self.has_recipe:
            self.follow_trash_link(self.in_admin[client.user], item)
        else:
            self.send(client, "DELETE", f"{API}/posts/{item}" + self.random.choice(["", "?force=true"]))

    def follow_trash_link(self, client: Client, item: int) -> None:
        page = self.read(self.front, client, "/wp-admin/edit.php").body.decode()
        link = re.search(rf"/wp-admin/post\.php\?post={item}&amp;action=trash&amp;_wpnonce=\w+", page)
        if not link:
            raise Failure(f"the list of posts has no link to trash {item}")
        self.send(client, "GET", html.unescape(link[0]), expect=[302])

    def comment(self, client: Client, item: int) -> None:
        # WordPress refuses a comment within 15 seconds of the sender's last, with 429 or 400.
        if client == ANONYMOUS:
            form = self.comment_form(client.user, item)
            self.send(client, "POST", "/wp-comments-post.php", form, form=True, expect=[302, 429])
        else:
            self.send(
                client, "POST", f"{API}/comments", {"post": item, "content": self.text(client)}, expect=[201, 400]
            )

    def edit_profile(self, client: Client) -> None:
        email = f"{client.user}-{next(self.serial)}@example.test"
        self.send(client, "POST", f"{API}/users/me", {"name": self.text(client), "email": email})


def status(private: bool) -> str:
    return "private" if private else "publish"
