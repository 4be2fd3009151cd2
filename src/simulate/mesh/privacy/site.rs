//! How users say who they are, and an origin that answers each in their own way.

use super::model::{Credential, User, Visit, World, label};
use crate::cache::metadata;
use crate::http::{Headers, date};
use crate::simulate::mesh::host::{EPOCH, Message};
use crate::time::{DAY, Millis};

/// The route copies a user's metadata into this header, which the cache does not know.
pub const SET_BY_ROUTE: &str = "x-who";

fn header_of(credential: Credential) -> &'static str {
    match credential {
        Credential::Cookie => "cookie",
        Credential::Authorization => "authorization",
        Credential::KnownHeader => "x-goog-api-key",
        Credential::ListedHeader => "x-badge",
        Credential::Metadata => SET_BY_ROUTE,
    }
}

pub fn request_for(method: &str, page: usize) -> Headers {
    Headers::from([
        (":method", method),
        (":scheme", "http"),
        (":authority", "site"),
        (":path", &format!("/{page}")),
    ])
}

/// The request as the cache sees it, its metadata, and what the route then adds.
pub fn request(visit: &Visit) -> (Headers, Vec<u8>, Option<String>) {
    let mut headers = request_for(if visit.is_head { "HEAD" } else { "GET" }, visit.page);
    headers.extend(visit.field);
    headers.extend(visit.is_preview.then_some(("x-preview", "1")));
    headers.extend(visit.has_analytics_cookie.then_some(("cookie", "_ga=1")));
    match visit.user {
        Some((number, Credential::Metadata)) => {
            let secret = format!("session={number}");
            let metadata = metadata::left_by("envoy.filters.http.jwt_authn", &[("sub", &secret)]);
            return (headers, metadata, Some(secret));
        }
        Some((number, credential)) => {
            headers.push(header_of(credential), format!("session={number}"))
        }
        None => {}
    }
    (headers, Vec::new(), None)
}

fn user_in(request: &Headers) -> User {
    Credential::ALL.into_iter().find_map(|credential| {
        let number = request
            .lines(header_of(credential))
            .find_map(|line| line.strip_prefix(b"session="))?;
        Some((u64::from(number[0] - b'0'), credential))
    })
}

pub fn answer(request: &Headers, world: &World, now: Millis) -> Message {
    if request.get(":method") == Some(b"PUT") {
        return Message::with_status(204);
    }
    let number: usize = request.text(":path").unwrap()[1..].parse().unwrap();
    let page = &world.pages[number];
    let user = user_in(request);
    let etag = format!("\"{}\"", label(user));
    let is_current = match request.text("if-none-match") {
        Some(wanted) => wanted == etag,
        None => request.contains("if-modified-since"),
    };
    if is_current {
        world.note_confirmation(number, now);
    }
    let mut response = Message::with_status(if is_current { 304 } else { page.status });
    let mut directives = page.directives.clone();
    directives.extend((page.is_private_for_users && user.is_some()).then_some("private"));
    let fields = [
        (true, "cache-control", directives.join(", ")),
        (true, "date", date::format(EPOCH + now)),
        (true, "x-time", now.to_string()),
        (true, "x-for", label(user)),
        (page.has_etag, "etag", etag),
        (
            page.has_date,
            "last-modified",
            date::format(EPOCH - 99 * DAY),
        ),
        (
            page.varies,
            "vary",
            Credential::ALL.map(header_of).join(", "),
        ),
        (
            page.sets_cookie_for_users && user.is_some(),
            "set-cookie",
            label(user),
        ),
    ];
    let sent = fields.into_iter().filter(|(is_sent, ..)| *is_sent);
    response
        .headers
        .extend(sent.map(|(_, name, value)| (name, value)));
    if !is_current && request.get(":method") == Some(b"GET") {
        response.body = label(user).into_bytes();
    }
    response
}
