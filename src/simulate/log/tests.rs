use std::io::Write;

use flate2::write::GzEncoder;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const ENVOY: &str = r#"[2024-03-01T10:00:00.250Z] "GET /a?b=1 HTTP/1.1" 200 - 0 1713 12 9 "-" "curl/8.5.0" "6f1e" "example.com" "127.0.0.1:80""#;
const ISTIO: &str = r#"[2024-03-01T10:00:00.250Z] "GET /a?b=1 HTTP/2" 200 - via_upstream - "-" 0 1713 12 9 "192.0.2.1, 192.0.2.2" "curl/8.5.0" "6f1e" "example.com" "192.0.2.9:80" outbound|80||web.default.svc.cluster.local 192.0.2.3:4 192.0.2.4:80 192.0.2.3:5 - default"#;
const JSON: &str = r#"{"duration":12,"start_time":"2024-03-01T10:00:00.250Z","method":"GET","path":"/a?b=1","response_code":200,"route_name":null,"bytes_sent":1713,"upstream_service_time":"9","authority":"example.com"}"#;
const GATEWAY: &str = r#"{":authority":"example.com","bytes_sent":"1713","duration":"9","method":"GET","response_code":"200","start_time":"2024-03-01T10:00:00.250Z","x-envoy-origin-path":"\/a?b=1","x-envoy-upstream-service-time":"-"}"#;
const COMMON: &str = r#"192.0.2.1 - - [01/Mar/2024:11:00:00 +0100] "GET /a?b=1 HTTP/1.0" 200 1713"#;
const SQUID: &str = "1709287200.250      9 192.0.2.1 TCP_MISS/200 1713 GET http://example.com/a - HIER_DIRECT/192.0.2.9 text/html";
const TABLE: &str = "time,id,size\n0,a,1713\n4.5,é,20\n";

/// The summary, and each record on one line.
fn read_all(log: impl AsRef<[u8]>) -> (Summary, Vec<String>) {
    let mut records = Vec::new();
    let summary = read("log", log.as_ref(), |r| {
        let Record {
            time,
            method,
            host,
            target,
            status,
            size,
            fetch_time,
        } = r;
        records.push(format!(
            "{time} {method} {host}{target} {status} {size} {fetch_time:?}"
        ));
        Ok(())
    });
    (summary.unwrap(), records)
}

#[track_caller]
fn assert_reads(line: &str, format: Format, record: &str) {
    let (summary, records) = read_all(line);
    assert_eq!(
        (summary.format, records),
        (Some(format), vec![record.to_owned()]),
        "{line}"
    );
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn error_of(log: &[u8]) -> String {
    let result = read("log", log, |_| Ok(())).and_then(|summary| summary.require_readable());
    format!("{:#}", result.unwrap_err())
}

#[test]
fn envoy_and_istio_lines_agree_in_every_wrapping() {
    let record = "1709287200250 GET example.com/a?b=1 200 1713 Some(9)";
    let old_istio = ISTIO.replace("via_upstream - ", "");
    let quoting_agent = ENVOY.replace("curl/8.5.0", r#"a "b" c"#);
    for (line, format) in [
        (ENVOY, Format::Envoy),
        (&quoting_agent, Format::Envoy),
        (ISTIO, Format::Istio),
        (&old_istio, Format::Istio),
        (JSON, Format::Json),
        (GATEWAY, Format::Json),
    ] {
        assert_reads(line, format, record);
        assert_reads(&format!("[pod/web-1/istio-proxy] {line}"), format, record);
        assert_reads(
            &format!("2024-03-01T10:00:01.5Z stdout F {line}"),
            format,
            record,
        );
        let docker =
            serde_json::json!({"log": format!("{line}\n"), "time": "2025-01-01T00:00:00Z"});
        assert_reads(&docker.to_string(), format, record);
    }
}

#[test]
fn common_and_combined_lines_are_read() {
    let record = "1709287200000 GET /a?b=1 200 1713 None";
    let combined = format!(r#"{COMMON} "-" "Mozilla/5.0 (X11)""#);
    assert_reads(COMMON, Format::Common, record);
    assert_reads(
        &COMMON.replace(' ', "\t").replace("\t+", " +"),
        Format::Common,
        record,
    );
    assert_reads(&COMMON.replace(" HTTP/1.0", ""), Format::Common, record);
    assert_reads(&combined, Format::Combined, record);
    assert_reads(
        &format!("example.com:443 {combined}"),
        Format::Combined,
        &record.replace(" /", " example.com:443/"),
    );
    assert_reads(
        &combined.replace("200 1713", "304 -"),
        Format::Combined,
        &record.replace("200 1713", "304 0"),
    );
    assert_reads(
        &COMMON.replace("b=1", r#"\" 404 "#),
        Format::Common,
        &record.replace("b=1", r#"\" 404"#),
    );
}

#[test]
fn squid_lines_are_timed_only_when_they_reached_the_origin() {
    let record = "1709287200250 GET http://example.com/a 200 1713";
    assert_reads(SQUID, Format::Squid, &format!("{record} Some(9)"));
    assert_reads(
        &SQUID.replace("MISS", "MEM_HIT"),
        Format::Squid,
        &format!("{record} None"),
    );
}

#[test]
fn tcp_connections_in_an_istio_log_are_readable() {
    let text = ISTIO.replace(
        r#""GET /a?b=1 HTTP/2" 200 - via_upstream"#,
        r#""- - -" 0 - -"#,
    );
    let json = r#"{"start_time":"2024-03-01T10:00:00Z","method":null,"path":null,"response_code":0,"bytes_sent":7}"#;
    let (summary, records) = read_all(format!("{text}\n{json}"));
    assert_eq!(summary.readable_lines, 2);
    assert!(records.iter().all(|record| !record.contains("GET")));
}

#[test]
fn tables_are_read_however_they_are_laid_out() {
    let (_, clean) = read_all(TABLE);
    assert_eq!(clean, ["0 GET a 200 1713 None", "4500 GET é 200 20 None"]);
    for table in [
        "0,a,1713\n4.5,é,20",
        "0  a 1713\n4.5 é   20",
        "sep=;\nTime;ID;Size\n0;a;1.713\n;;\n4,5;é;20,0\n",
        "\ttime\tid\tsize\n\t0\ta\t1713\n\t4.5\té\t20\n",
        "size|note|id|time\n1713||a|0\n20|\"x|y\"|é|4.5\n",
        "\"time\", \"id\", \"size\"\n\"0\", \"a\",\"1,713\"\n4.5 , é , 20,,\n",
        "# exported\n# time,id,size\n0,a,1713\n\u{feff}time,id,size\n4.5,é,20\n",
        "timestamp,url,bytes\n1970-01-01 00:00:00,a,1713\n1970-01-01T01:00:04.5+01:00,é,20\n",
    ] {
        let (summary, records) = read_all(table);
        assert_eq!((&records, summary.unreadable_lines), (&clean, 0), "{table}");
    }
    assert_reads(
        "time,id,size,fetch_ms\n1,a,2,30.4",
        Format::Csv,
        "1000 GET a 200 2 Some(30)",
    );
}

#[test]
fn doubtful_rows_are_not_guessed_at() {
    for row in [
        "1,a,1,713",
        "1,a,1.5",
        "1,a,0.500",
        "1,a,-3",
        "1,,3",
        "1,\"a,3",
        "01/02/2024,a,3",
        "NaN,a,3",
    ] {
        let (summary, records) = read_all(format!("time,id,size\n{row}\n2,b,7"));
        assert_eq!((records.len(), summary.unreadable_lines), (1, 1), "{row}");
    }
}

#[test]
fn files_are_read_however_they_were_saved() {
    for log in [
        TABLE.to_owned(),
        format!("{ENVOY}\n{JSON}\n{COMMON}\n{SQUID}\n"),
    ] {
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
        };
        let marked = format!("\u{feff}{log}");
        let (first, second) = log.as_bytes().split_at(9);
        let (_, clean) = read_all(&log);
        for (index, saved) in [
            marked.clone().into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&log, u16::to_le_bytes),
            utf16(&log, u16::to_be_bytes),
            log.replace('\n', "\r\n").into_bytes(),
            log.replace('\n', "\r").into_bytes(),
            log.replace('\n', " \n\n \t\n").into_bytes(),
            log.trim_end().into(),
            gzip(&utf16(&marked, u16::to_le_bytes)),
            [gzip(first), gzip(second)].concat(),
        ]
        .iter()
        .enumerate()
        {
            let (summary, records) = read_all(saved);
            assert_eq!(
                (&records, summary.unreadable_lines),
                (&clean, 0),
                "form {index}"
            );
        }
    }
}

#[test]
fn urls_in_a_legacy_code_page_stay_distinct() {
    let (_, records) = read_all(b"1,caf\xe9,5\n1,caf\xe8,5");
    assert_eq!(
        records,
        ["1000 GET caf%E9 200 5 None", "1000 GET caf%E8 200 5 None"]
    );
}

#[test]
fn unreadable_lines_are_counted_and_the_first_is_shown_safely() {
    let endless = COMMON.replace("1713", &format!("1713 {}", "x".repeat(200_000)));
    let cut_off = &ENVOY[..70];
    let (summary, records) = read_all(format!(
        "{COMMON}\r\n\r\nnot \x1b[2J a log\r\n{endless}\n{cut_off}\n1,2,3\n{COMMON}"
    ));
    assert_eq!((records.len(), summary.unreadable_lines), (2, 4));
    let text = r"not \u{1b}[2J a log".to_owned();
    assert_eq!(summary.first_unreadable, Some(Unreadable { line: 3, text }));
}

#[test]
fn errors_name_their_cause() {
    let error = error_of(b"\nhello\n");
    assert!(error.contains("line 2 is: hello"), "{error}");
    assert!(
        Format::ALL
            .iter()
            .all(|format| error.contains(format.name())),
        "{error}"
    );
    assert!(error_of(b"").contains("holds no request"));
    assert!(error_of(b"\x28\xb5\x2f\xfd....").contains("zstdcat"));
    assert!(error_of(&gzip(ENVOY.as_bytes())[..40]).starts_with("cannot read log"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_line_costs_no_other_line(
        line in prop::sample::select(vec![ENVOY, ISTIO, JSON, COMMON, SQUID, "4.5,\"é\",20"]),
        at in any::<prop::sample::Index>(),
        removed in 0..20usize,
        inserted in prop::collection::vec(prop::sample::select(b"\"[]{},\\ -09\xc3\xa9\xff".to_vec()), 0..6),
    ) {
        let mut damaged = line.as_bytes().to_vec();
        let start = at.index(damaged.len());
        damaged.splice(start..damaged.len().min(start + removed), inserted);
        let (_, records) = read_all([line.as_bytes(), &damaged, line.as_bytes()].join(&b'\n'));
        prop_assert!(records.len() >= 2);
        prop_assert_eq!(records.first(), records.last());
    }
}
