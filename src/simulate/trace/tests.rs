use indicatif::ProgressBar;

use super::*;

fn trace(log: &str) -> Trace {
    Trace::from_reader("log", log.as_bytes()).unwrap()
}

fn story(trace: &Trace) -> Vec<(Millis, Operation, &str)> {
    let tell = |request: Request| {
        (
            request.time,
            request.operation,
            &*trace.objects[request.object].url,
        )
    };
    trace
        .requests()
        .map(|request| tell(request.unwrap()))
        .collect()
}

fn urls(trace: &Trace) -> Vec<&str> {
    story(trace).into_iter().map(|(_, _, url)| url).collect()
}

fn envoy_line(request: &str, status: u16, size: u64, time: u64) -> String {
    format!(
        "[2024-03-01T10:00:00Z] \"{request} HTTP/1.1\" {status} - 0 {size} {time} - \"-\" \"-\" \"-\" \"Host\" \"-\"\n"
    )
}

#[test]
fn the_order_of_the_lines_makes_no_difference() {
    // Several runs of the spool, with seven requests to each timestamp.
    let line = |n: usize| format!("{},{},{}\n", n / 7, n * n % 13, 100 + n % 5);
    let clean = trace(&(0..5000).map(line).collect::<String>());
    let shuffled = trace(&(0..5000).map(|n| line(n * 1999 % 5000)).collect::<String>());
    assert_eq!(story(&clean).len(), 5000);
    assert!(story(&clean).is_sorted_by_key(|(time, ..)| *time));
    assert_eq!(story(&clean), story(&shuffled));
    assert_eq!(clean.objects, shuffled.objects);
    assert_eq!(shuffled.duration, 714_000);
}

#[test]
fn repeats_within_one_timestamp_are_not_put_side_by_side() {
    let trace = trace("1,a,1\n1,b,1\n1,a,1\n1,b,1\n");
    assert!(urls(&trace).windows(2).all(|pair| pair[0] != pair[1]));
}

#[test]
fn a_log_with_no_useful_clock_keeps_its_order() {
    let ids: Vec<_> = (0..3000).map(|n| n.to_string()).collect();
    let trace = trace(
        &ids.iter()
            .map(|id| format!("0,{id},1\n"))
            .collect::<String>(),
    );
    assert_eq!(urls(&trace), ids);
}

#[test]
fn only_what_a_cache_would_see_is_replayed() {
    let trace = trace(
        &[
            envoy_line("GET /a", 304, 0, 1),
            envoy_line("GET /a", 200, 900, 30),
            envoy_line("PUT /a", 204, 0, 500),
            envoy_line("GET /a", 206, 100, 10),
            envoy_line("PUT /a", 403, 0, 1),
            envoy_line("HEAD /a", 200, 0, 1),
            envoy_line("POST /form", 200, 5, 1),
            envoy_line("GET /gone", 404, 5, 1),
            envoy_line("GET /unsized", 304, 0, 1),
        ]
        .concat(),
    );
    assert_eq!(
        trace.objects,
        [Object {
            url: "host/a".into(),
            size: 900,
            fetch_time: Some(20),
            reads: 3
        }]
    );
    assert_eq!(
        trace.left_out,
        LeftOut {
            other_method: 3,
            other_status: 1,
            unknown_size: 1
        }
    );
    assert_eq!((trace.reads, trace.writes), (3, 1));
    assert_eq!(story(&trace)[2].1, Operation::Write);
}

#[test]
fn logs_are_merged_by_time_and_an_empty_one_does_no_harm() {
    let folder = tempfile::tempdir().unwrap();
    let paths = ["2,b,1\n4,d,1\n", "", "1,a,1\n3,c,1\n", "hello\n"].map(|log| {
        let file = tempfile::NamedTempFile::new_in(&folder)
            .unwrap()
            .keep()
            .unwrap()
            .1;
        std::fs::write(&file, log).unwrap();
        file
    });
    let load = |paths| Trace::load(paths, &ProgressBar::hidden());
    assert_eq!(urls(&load(&paths[..3]).unwrap()), ["a", "b", "c", "d"]);
    for unreadable in [&paths[1..2], &paths[..]] {
        assert!(
            load(unreadable)
                .err()
                .unwrap()
                .to_string()
                .contains("no readable line")
        );
    }
}

#[test]
fn a_log_with_nothing_to_cache_is_an_error() {
    let error = Trace::from_reader("log", envoy_line("GET /", 503, 0, 1).as_bytes())
        .err()
        .unwrap();
    assert!(error.to_string().contains("other statuses: 1"), "{error}");
}
