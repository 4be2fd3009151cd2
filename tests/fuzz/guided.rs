//! Runs the target that `$TARGET` names under libFuzzer, after adding its inputs to the folder `$CORPUS`.

#![no_main]

mod targets;

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let (wanted, corpus) = (
        std::env::var("TARGET").unwrap(),
        std::env::var("CORPUS").unwrap(),
    );
    let (_, target, inputs) = targets::TARGETS
        .into_iter()
        .find(|(name, ..)| *name == wanted)
        .expect("no such target");
    inputs
        .iter()
        .enumerate()
        .for_each(|(n, input)| std::fs::write(format!("{corpus}/start-{n}"), input).unwrap());
    target
});

libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&TARGET) }, |input: &[u8]| TARGET(input));
