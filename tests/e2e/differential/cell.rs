//! One page, asked for through an Envoy with Tenure and through the same Envoy without.

use std::cell::{Cell as Counter, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use flate2::read::GzDecoder;

use super::chains::{Chain, Filter};
use super::site::{Page, Site, Visit};
use crate::harness::filters::bearer;
use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Client {
    Bare,
    /// It has all that the chain's filters act on: Origin, gzip, and a token where one is checked.
    Browser,
}

pub struct Cell<'a> {
    pub chain: Chain,
    pub client: Client,
    pub site: &'a Site,
    pub cache: &'a Proxy,
    pub plain: &'a Proxy,
    pub prefix: &'a str,
    pub id: String,
    pub asked: Counter<u32>,
    /// The `Cache-Status` of each response so far.
    pub statuses: RefCell<Vec<String>>,
    pub differences: &'a RefCell<Vec<String>>,
}

/// What Envoy without Tenure made of a request.
pub struct Expected {
    pub response: Response,
    ways: BTreeSet<[String; 4]>,
}

pub struct Outcome {
    pub response: Response,
    pub visits: Vec<Visit>,
}

impl Cell<'_> {
    pub fn publish(&self, page: Page) {
        self.site.publish(&self.id, page);
    }

    pub fn change(&self, change: impl FnOnce(&mut Page)) {
        self.site.change(&self.id, change);
    }

    pub fn get(&self) -> Request {
        self.request("GET", self.client)
    }

    /// No two have the same `x-trace` and `x-number`.
    pub fn request(&self, method: &str, client: Client) -> Request {
        let number = self.asked.replace(self.asked.get() + 1);
        let request = request(method, &format!("{}{}", self.prefix, self.id))
            .header("x-trace", format!("trace-{number:04}"))
            .header("x-number", number.to_string());
        if client == Client::Bare {
            return request.header("x-roll", "0");
        }
        let request = request
            .header("x-roll", "1")
            .header("origin", "https://app.test")
            .header("accept-encoding", "gzip");
        match self.chain {
            Chain::Before(Filter::Jwt) | Chain::After(Filter::Jwt) => {
                request.header("authorization", bearer("user-a"))
            }
            _ => request,
        }
    }

    pub fn expect(&self, request: &Request) -> Expected {
        let response = self.plain.send(request.clone().header("x-plain", "1"));
        let visits = self.site.take_visits(&format!("plain {}", self.id));
        let ways = visits.into_iter().map(|visit| visit.way).collect();
        Expected { response, ways }
    }

    /// Sends a request through both, and notes any difference.
    pub fn compare(&self, request: Request) -> Outcome {
        let expected = self.expect(&request);
        self.compare_with(self.cache.send(request), &[&expected])
    }

    /// The response must be one of these, and the origin must have been reached as the last was.
    pub fn compare_with(&self, response: Response, expected: &[&Expected]) -> Outcome {
        let visits = self.site.take_visits(&self.id);
        let status = response.headers.get("cache-status").unwrap_or_default();
        let status = format!("{status} ({} at the origin)", visits.len());
        self.statuses.borrow_mut().push(status);
        let last = expected.last().unwrap();
        if !expected
            .iter()
            .any(|one| essence(&one.response) == essence(&response))
        {
            self.note(format!(
                "with Tenure {response:?}\nwithout, {:?}",
                last.response
            ));
        }
        // A refused request has no way to compare with, and an earlier one's refresh may arrive late.
        let strays = visits
            .iter()
            .filter(|visit| !last.ways.is_empty() && !last.ways.contains(&visit.way));
        for visit in strays {
            self.note(format!(
                "the origin saw {:?}, and without Tenure {:?}",
                visit.way, last.ways
            ));
        }
        Outcome { response, visits }
    }

    pub fn note(&self, difference: String) {
        let note = format!(
            "{}{} ({:?}): {difference}",
            self.prefix, self.id, self.client
        );
        self.differences.borrow_mut().push(note);
    }
}

/// All of a response but its age, its framing and what is said of one exchange with the origin.
fn essence(response: &Response) -> (u16, BTreeMap<String, Vec<String>>, Vec<u8>) {
    let mut fields = BTreeMap::<_, Vec<_>>::new();
    for (name, value) in &response.headers.0 {
        let is_ignored = match name.as_str() {
            "age" | "cache-status" | "date" | "x-envoy-upstream-service-time" => true,
            "connection" | "transfer-encoding" => true,
            "content-length" => !response.asked.starts_with("HEAD "),
            _ => false,
        };
        if !is_ignored {
            let value = String::from_utf8_lossy(value);
            let members = value.split(',').map(|member| member.trim().to_owned());
            fields.entry(name.clone()).or_default().extend(members);
        }
    }
    let mut body = response.body.clone();
    if response.headers.has("content-encoding")
        && let Ok(text) = std::io::read_to_string(GzDecoder::new(&response.body[..]))
    {
        body = text.into_bytes();
    }
    (response.status, fields, body)
}
