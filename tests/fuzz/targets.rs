//! Each parser, fed any bytes. None may panic, and what one accepts must make sense.

use std::rc::Rc;

use tenure::cache::metadata;
use tenure::config::{Rule, Settings};
use tenure::consistency::{Answer, Ask, FieldKey, Id};
use tenure::dedup::{checksums, fields};
use tenure::http::directives::RequestDirectives;
use tenure::http::range::{self, Selection};
use tenure::http::storable::Exchange;
use tenure::http::{Headers, Url, conditional, cookies, date, tags};
use tenure::policy::Tuning;
use tenure::sidecar::RedisAddress;
use tenure::sidecar::wsmd5::xmlrpc;
use tenure::simulate::trace::Trace;
use tenure::store::{Fetched, Head, Key, Memory, Place, SharedData, Store};

const NOW: u64 = 1_800_000_000_000;

/// A name, a function and inputs to start from. An input that once failed is kept among them.
type Target = (&'static str, fn(&[u8]), &'static [&'static [u8]]);

pub const TARGETS: [Target; 11] = [
    ("dates", dates, &[b"Sun, 06 Nov 1994 08:49:37 GMT", b"Sunday, 06-Nov-94 08:49:37 GMT", b"Sun Nov  6 08:49:37 1994"]),
    ("directives", directives, &[
        b":status:200\ncache-control:max-age=60, private=\"a, b\", stale-if-error=5\nage:3\nvary:accept-language\netag:\"1\"\nif-none-match:W/\"1\"",
        b":status:201\ncdn-cache-control:max-age=9, no-cache\ncache-groups:\"a\"\nlocation:../b?c\nsurrogate-key:a b\nexpires:0\nrepr-digest:md5=:AA==:",
    ]),
    ("cookies", cookie_lines, &[b"a=1; logged%5Fin.7=\"x, y\";b"]),
    ("metadata", envoy_metadata, &[b"\x0a\x19\x0a\x09jwt_authn\x12\x0c\x0a\x0a\x0a\x03sub\x12\x03\x1a\x01a"]),
    ("ranges", ranges, &[b"\x0abytes=0-1, -3, 7-", b"\x0abytes 0-4/10"]),
    ("leases", leases, &[
        br#"v=1, id="0000000000000001", epoch="0000000000000007", length=5"#,
        br#"v=1, id="0000000000000001", cache="0000000000000001", url=:YS8x:, key=::, gap=0, mac=:AAAAAAAAAAAAAAAAAAAAAA==:"#,
    ]),
    ("records", records, &[b"\0\0\0\0", b"\x01\x09\0\xff\xff", b"\x02\x20\0\x80", b"\x03\0\0\x01", b"\x04\0\0\0", b"\x05\0\0\x01\x02"]),
    ("checksums", checksum_files, &[b"5d41402abc4b2a76b9719d911017c592 *a\n\\5d41402abc4b2a76b9719d911017c592  a\\nb\nMD5 (a) = XUFAKrxLKna5cZ2REBfFkg=="]),
    ("xmlrpc", xml, &[
        b"<methodCall><methodName>setMD5</methodName><params><param><value><base64>AA==</base64></value></param><param><value>a&amp;</value></param></params></methodCall>",
        b"<?xml version='1.0'?><methodResponse><params><param><value><string><![CDATA[a]]></string></value></param></params></methodResponse>",
    ]),
    ("logs", logs, &[
        b"time,id,size\n1,a,5\n",
        b"h - - [01/Aug/1995:00:00:01 -0400] \"GET /a HTTP/1.0\" 200 18 \"-\" \"x\"\n",
        b"1286536309.450 3 c TCP_MISS/200 507 GET http://a/b - DIRECT/h text/plain\n",
        b"[2026-01-01T00:00:00.000Z] \"GET /a HTTP/1.1\" 200 - 0 5 1 1 \"-\" \"x\" \"i\" \"h\" \"u\"\n",
        br#"{"start_time":"2026-01-01T00:00:00Z","method":"GET","path":"/a","response_code":200,"bytes_sent":5}"#,
    ]),
    ("redis", redis_url, &[b"rediss+sentinel://u:p%40@a,[::1]:1/main/2?ca_file=/a&sentinel_password=b", b"unix:///a?db=1"]),
];

fn redis_url(bytes: &[u8]) {
    let url = String::from_utf8_lossy(bytes).into_owned();
    if let Ok(address) = RedisAddress::try_from(url) {
        assert_eq!(format!("{address:?}"), "Address(..)");
    }
}

fn dates(input: &[u8]) {
    if let Some(instant) = date::parse(input, NOW).filter(|&instant| instant < NOW * 100) {
        assert_eq!(
            date::parse(date::format(instant).as_bytes(), NOW),
            Some(instant)
        );
    }
}

/// Lines of `name:value`, taken as both a request and its response.
fn directives(input: &[u8]) {
    let field = |line: &[u8]| {
        let colon = 1 + line.iter().skip(1).position(|&byte| byte == b':')?;
        Some((line[..colon].to_vec(), line[colon + 1..].to_vec()))
    };
    let headers: Headers = input
        .split(|&byte| byte == b'\n')
        .filter_map(field)
        .collect();
    let exchange = Exchange {
        request: &headers,
        response: &headers,
        requested: NOW - 5,
        received: NOW,
        leased: false,
    };
    if let Ok(stored) = exchange.judge(&Settings::default(), Rule::NONE) {
        let asked = RequestDirectives::of(&headers);
        let _ = (
            stored.freshness.reuse(&asked, NOW + 9),
            stored.freshness.covers_error(&asked, NOW),
            stored.freshness.ttl_seconds(NOW),
        );
        assert!(stored.selector.matches(&headers) && !stored.headers.contains("set-cookie"));
    }
    let url = Url::new("http", "a", "/b/c");
    let _ = (
        tags::invalidated_by("http", &url, &headers),
        fields::claim(&headers),
    );
    let _ = (
        conditional::is_not_modified(&headers, &headers, NOW),
        conditional::if_range_holds(&headers, &headers, NOW),
    );
    assert_eq!(Headers::decode(headers.encode()), Some(headers));
    Headers::decode(input.to_vec()).inspect(|decoded| _ = decoded.iter().count());
}

fn cookie_lines(input: &[u8]) {
    let request: Headers = [("cookie", [input, b"; id=1"].concat())]
        .into_iter()
        .collect();
    let is_it =
        |cookie: &[u8]| cookies::may_be_named(cookie, "i*") && cookies::value(cookie) == b"1";
    assert!(cookies::all(&request).any(is_it));
}

fn envoy_metadata(input: &[u8]) {
    if let Some(found) = metadata::authentication(input) {
        assert_eq!(metadata::authentication(&found.claims), Some(found));
    }
}

fn ranges(input: &[u8]) {
    let Some((&length, field)) = input.split_first() else {
        return;
    };
    if let Selection::Parts(parts) = range::select(field, length.into()) {
        assert!(
            parts
                .iter()
                .all(|part| part.start < part.end && part.end <= length.into())
        );
        range::multipart(&vec![0; length.into()], &parts, None, "b");
    }
    range::carried(&[("content-range", field)].into_iter().collect());
}

fn leases(input: &[u8]) {
    let key = FieldKey::new(Some("secret"));
    assert!(
        Ask::parse(input, &key).is_none() && key.open::<String>("a", input).is_none(),
        "a forgery"
    );
    if let Some(answer) = Answer::parse(input, Id(1)) {
        assert_eq!(
            Answer::parse(answer.to_field(Id(1)).as_bytes(), Id(1)),
            Some(answer)
        );
    }
}

/// Damages one kind of shared value in a store that has objects, and goes on using the store.
fn records(input: &[u8]) {
    let [kind, low, high, damage @ ..] = input else {
        return;
    };
    let (memory, tuning) = (
        Memory::default(),
        Tuning {
            capacity: 16 << 10,
            ..Tuning::of(&Settings::default())
        },
    );
    let open = || Store::<_, u8>::open(memory.clone(), tuning, [1; 16]).unwrap();
    let key = |n: u8| Key {
        url: Url::new("http", "a", &format!("/{n}")),
        extras: Vec::new(),
        partition: Vec::new(),
    };
    let put = |store: &mut Store<_, u8>, n: u8| {
        let (selector, tags, freshness, headers) = Default::default();
        let head = Head {
            key: key(n),
            selector,
            tags,
            freshness,
            headers,
            digest: n.is_multiple_of(2).then_some([n; 32]),
            notes: n,
        };
        let fetched = Fetched {
            head,
            body: Rc::new(vec![n; usize::from(n) * 500]),
            ticket: store.ticket(&key(n)),
            requested: NOW,
            max_variants: 2,
        };
        let _ = store.put(fetched, None, NOW);
    };
    let mut store = open();
    (0..4).for_each(|n| put(&mut store, n));
    let places: Vec<_> = match kind % 6 {
        0 => (0..16).map(Place::Page).collect(),
        1 => (0..16).map(|page| Place::Slot(page, 0)).collect(),
        2 => (0..4).map(Place::Group).collect(),
        3 => vec![Place::Root],
        4 => vec![Place::Record("control")],
        _ => vec![Place::Record("bans")],
    };
    for place in places {
        let mut value = memory.read(place).0;
        let start = usize::from(u16::from_le_bytes([*low, *high])).min(value.len());
        value.splice(
            start..(start + damage.len()).min(value.len()),
            damage.iter().copied(),
        );
        memory.write(place, &value, None);
    }
    let mut store = open();
    for n in 0..8 {
        match store.lookup(&key(n), &Headers::new()).0 {
            Some(found) => store.note_hit(&found, NOW),
            None => put(&mut store, n),
        }
    }
    let _ = (
        store.invalidate(&key(1).url, false, NOW),
        store.tick(NOW),
        store.usage(),
    );
}

fn checksum_files(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let _ = (
        checksums::in_list(&text, "a"),
        checksums::in_list(&text, "a\nb"),
        checksums::beside(&text, "a"),
    );
}

fn xml(input: &[u8]) {
    let _ = xmlrpc::read_response(input);
    if let Ok(call) = xmlrpc::read_call(input) {
        assert!(call.method.len() <= 3 * input.len());
    }
}

fn logs(input: &[u8]) {
    if let Ok(trace) = Trace::from_reader("log", input) {
        assert_eq!(trace.requests().count() as u64, trace.reads + trace.writes);
    }
}
