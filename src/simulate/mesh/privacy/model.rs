//! Who may see what, worked out from the documented rules and from nothing that the cache does.

use std::cell::RefCell;
use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::config::Settings;
use crate::http::{Headers, date};
use crate::random::Random;
use crate::simulate::mesh::host::{EPOCH, Message};
use crate::time::{Millis, SECOND};

pub const PAGES: u64 = 3;
const PARTITION_TTL: Millis = 4 * SECOND;

pub fn pick<T: Clone>(random: &mut Random, choices: &[T]) -> T {
    choices[random.below(choices.len() as u64) as usize].clone()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Credential {
    Cookie,
    Authorization,
    KnownHeader,
    ListedHeader,
    Metadata,
}

impl Credential {
    pub const ALL: [Self; 5] = [
        Self::Cookie,
        Self::Authorization,
        Self::KnownHeader,
        Self::ListedHeader,
        Self::Metadata,
    ];
}

/// None for an anonymous client.
pub type User = Option<(u64, Credential)>;

#[derive(Clone, Debug)]
pub struct Visit {
    pub user: User,
    pub page: usize,
    pub has_analytics_cookie: bool,
    /// A rule may pick such requests out by a header.
    pub is_preview: bool,
    pub is_head: bool,
    pub field: Option<(&'static str, &'static str)>,
    began: Millis,
}

impl Visit {
    pub fn new(random: &mut Random, now: Millis) -> Self {
        let fields = [
            ("cache-control", "max-stale"),
            ("cache-control", "stale-if-error=9999"),
            ("cache-control", "only-if-cached"),
            ("cache-control", "no-cache"),
            ("range", "bytes=0-"),
        ];
        Self {
            user: random
                .chance(0.6)
                .then(|| (random.below(2), pick(random, &Credential::ALL))),
            page: random.below(PAGES) as usize,
            has_analytics_cookie: random.chance(0.15),
            is_preview: random.chance(0.1),
            is_head: random.chance(0.1),
            field: random.chance(0.25).then(|| pick(random, &fields)),
            began: now,
        }
    }
}

/// How the origin answers for one URL. Every user's response to it differs.
#[derive(Clone, Debug)]
pub struct Page {
    pub directives: Vec<&'static str>,
    pub is_private_for_users: bool,
    pub sets_cookie_for_users: bool,
    /// It names every header that tells it the user, the one that the route sets included.
    pub varies: bool,
    /// Its entity tag differs from user to user, but its date does not.
    pub has_etag: bool,
    pub has_date: bool,
    pub status: u16,
}

impl Page {
    fn new(random: &mut Random) -> Self {
        let chances = [
            ("public", 0.2),
            ("max-age=3", 0.4),
            ("s-maxage=3", 0.1),
            ("must-revalidate", 0.2),
            ("no-cache", 0.25),
            ("stale-while-revalidate=2", 0.15),
            ("stale-if-error=2", 0.15),
            ("no-store", 0.03),
        ];
        let mut directives: Vec<_> = chances
            .iter()
            .filter(|(_, chance)| random.chance(*chance))
            .map(|&(directive, _)| directive)
            .collect();
        if !directives.contains(&"max-age=3") && random.chance(0.3) {
            directives.push("max-age=0");
        }
        Self {
            directives,
            is_private_for_users: random.chance(0.1),
            sets_cookie_for_users: random.chance(0.05),
            varies: random.chance(0.15),
            has_etag: random.chance(0.5),
            has_date: random.chance(0.6),
            status: pick(random, &[200, 200, 200, 200, 301, 404]),
        }
    }

    fn says(&self, start: &str) -> bool {
        self.directives
            .iter()
            .any(|directive| directive.starts_with(start))
    }

    /// For how long the origin itself lets it be used unasked.
    fn stated_span(&self) -> Millis {
        let lifetime = 3 * u64::from(self.says("max-age=3") || self.says("s-maxage"));
        let window = 2 * u64::from(self.says("stale-") && !self.says("must-revalidate"));
        if self.says("no-cache") {
            0
        } else {
            (lifetime + window) * SECOND
        }
    }

    /// Whether the origin lets a request with this credential share a response at all.
    fn is_shareable_with(&self, credential: Credential) -> bool {
        let is_marked =
            self.says("public") || self.says("s-maxage") || self.says("must-revalidate");
        (self.stated_span() > 0 || self.says("public"))
            && (credential == Credential::Cookie || is_marked)
    }
}

#[derive(Clone, Debug)]
pub struct Policy {
    settings: Value,
    /// One for each page.
    rules: Vec<Value>,
    shares_previews: bool,
}

impl Policy {
    pub fn new(random: &mut Random) -> Self {
        let rule = |page| {
            let mut rule = pick(
                random,
                &[
                    json!({}),
                    json!({"ttl": "1h"}),
                    json!({"default_ttl": "1h", "error_ttl": "1h"}),
                ],
            );
            rule["match"] = json!({"path": format!("/{page}")});
            rule["credentials"] = pick(
                random,
                &[
                    "bypass",
                    "bypass",
                    "bypass",
                    "partition",
                    "partition",
                    "ignore",
                ],
            )
            .into();
            if rule["credentials"] == "partition" {
                rule["partition_ttl"] = format!("{PARTITION_TTL}ms").into();
            }
            rule["key"]["cookies"] = pick(
                random,
                &[json!(null), json!(null), json!([]), json!(["sess*"])],
            );
            rule
        };
        Self {
            rules: (0..PAGES).map(rule).collect(),
            shares_previews: random.chance(0.3),
            settings: json!({
                "capacity": "256KiB",
                "credential_headers": ["x-badge"],
                "consistency": pick(random, &["ttl", "ttl", "poll", "invalidate", "invalidate", "split"]),
                "leases": {"unleased": pick(random, &["ttl", "ttl", "poll"])},
                "set_cookie": pick(random, &["bypass", "strip"]),
                "stale_while_revalidate": pick(random, &[0, 3600]),
                "stale_if_error": pick(random, &[0, 3600]),
                "sidecar": {"cluster": "sidecar"},
            }),
        }
    }

    pub fn settings(&self, has_privacy_step: bool) -> Settings {
        let previews =
            json!({"match": {"headers": ["x-pre*"]}, "credentials": "ignore", "ttl": "1h"});
        let mut rules = Vec::from_iter(self.shares_previews.then_some(previews));
        rules.extend(self.rules.clone());
        for rule in rules.iter_mut().filter(|_| !has_privacy_step) {
            (rule["credentials"], rule["partition_ttl"]) = ("ignore".into(), Value::Null);
        }
        let mut settings = self.settings.clone();
        settings["rules"] = rules.into();
        Settings::parse(settings.to_string().as_bytes()).unwrap()
    }
}

#[derive(Debug, Default)]
pub struct Findings {
    pub leaks: Vec<String>,
    /// How the users whose responses leaked had shown who they were.
    pub leaked: BTreeSet<Credential>,
    /// The `detail` of each response that the origin was not asked for, or "fresh".
    pub grounds: BTreeSet<String>,
    /// Users who got a copy of their own response, and clients who rightly got another user's.
    pub own_copies: u64,
    pub shared_copies: u64,
}

pub struct World {
    pub pages: Vec<Page>,
    pub policy: Policy,
    /// The page and time of each 304.
    confirmations: RefCell<Vec<(usize, Millis)>>,
}

/// What the origin writes in a body, and in a header of every 200 and 304.
pub fn label(user: User) -> String {
    user.map_or("anyone".into(), |(number, credential)| {
        format!("{number} by {credential:?}")
    })
}

fn user_of(text: &[u8]) -> Option<User> {
    let users = Credential::ALL
        .into_iter()
        .flat_map(|credential| [0, 1].map(|number| Some((number, credential))));
    users
        .chain([None])
        .find(|&user| label(user).as_bytes() == text)
}

impl World {
    pub fn new(random: &mut Random) -> Self {
        Self {
            pages: (0..PAGES).map(|_| Page::new(random)).collect(),
            policy: Policy::new(random),
            confirmations: RefCell::default(),
        }
    }

    pub fn note_confirmation(&self, page: usize, now: Millis) {
        self.confirmations.borrow_mut().push((page, now));
    }

    /// When the origin last spoke of a response. A confirmation in the background renews only its Date.
    fn spoken(&self, page: usize, response: &Headers) -> Option<Millis> {
        let said = response.number("x-time")?;
        let is_dated = |time| response.text("date") == Some(&date::format(EPOCH + time));
        let confirmations = self.confirmations.borrow();
        let of_page = confirmations.iter().filter(|&&(of, _)| of == page);
        let renewed = of_page.map(|&(_, time)| time).rfind(|&time| is_dated(time));
        Some(renewed.filter(|_| !is_dated(said)).unwrap_or(said))
    }

    /// `age` is how long before the visit began the origin last spoke of the response.
    fn allows(&self, visit: &Visit, owner: User, age: Option<Millis>) -> bool {
        let (page, rule) = (&self.pages[visit.page], &self.policy.rules[visit.page]);
        let is_ignored =
            rule["credentials"] == "ignore" || (self.policy.shares_previews && visit.is_preview);
        // A rule that lists cookies, and not the session's, is the operator's word that it changes nothing.
        let is_waived = |credential| {
            is_ignored || (credential == Credential::Cookie && rule["key"]["cookies"] == json!([]))
        };
        let shown = |user: User| user.filter(|&(_, credential)| !is_waived(credential));
        let is_partitioned = rule["credentials"] == "partition" && !is_ignored;
        let is_keyed = |(_, credential): (u64, Credential)| {
            credential == Credential::Cookie && rule["key"]["cookies"].is_array()
        };
        if owner == visit.user {
            let is_own_copy = is_partitioned && shown(owner).is_some_and(|user| !is_keyed(user));
            return !is_own_copy || age < Some(PARTITION_TTL);
        }
        if owner.is_some() && (page.varies || page.is_private_for_users || page.says("no-store")) {
            return false;
        }
        let users = [shown(owner), shown(visit.user)];
        users.into_iter().flatten().all(|user| {
            let is_shared = page.is_shareable_with(user.1) && age < Some(page.stated_span());
            !is_partitioned && !is_keyed(user) && is_shared
        })
    }

    pub fn check(
        &self,
        visit: &Visit,
        response: &Message,
        now: Millis,
        seed: u64,
        findings: &mut Findings,
    ) {
        let headers = &response.headers;
        let Some(spoken) = self.spoken(visit.page, headers) else {
            return;
        };
        // A response that the origin has spoken of since the visit began has no age.
        let age = visit.began.checked_sub(spoken + 1);
        let parts = [headers.get("x-for").unwrap_or_default(), &response.body];
        for owner in parts.into_iter().filter_map(user_of) {
            if !self.allows(visit, owner, age) {
                findings
                    .leaked
                    .extend(owner.map(|(_, credential)| credential));
                let (page, policy) = (&self.pages[visit.page], &self.policy);
                findings.leaks.push(format!("seed {seed} at {now}: {visit:?} got {owner:?} in {headers:?}; {page:?}; {policy:?}"));
            }
            if age.is_some() && owner.is_some() {
                findings.own_copies += u64::from(owner == visit.user);
                findings.shared_copies += u64::from(owner != visit.user);
            }
        }
        if let Some(cookie) = headers
            .get("set-cookie")
            .filter(|&cookie| cookie != label(visit.user).as_bytes())
        {
            findings.leaks.push(format!(
                "seed {seed}: {visit:?} got the cookie {}",
                cookie.escape_ascii()
            ));
        }
        if age.is_some() {
            let status = headers.text("cache-status").unwrap_or_default();
            findings.grounds.insert(
                status
                    .split_once("detail=")
                    .map_or("fresh", |(_, ground)| ground)
                    .into(),
            );
        }
    }
}
