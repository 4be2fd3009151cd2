//! The fuzz targets on their starting inputs and on seeded mutations of them. `make fuzz` goes further.

mod targets;

use tenure::random::Random;

#[test]
fn no_parser_panics_on_its_inputs_or_their_mutations() {
    let mut random = Random::new(1);
    for (name, target, inputs) in targets::TARGETS {
        for (input, changes) in inputs
            .iter()
            .flat_map(|input| (0..200).map(move |round| (input, round % 5)))
        {
            let mut input = input.to_vec();
            for _ in 0..changes {
                let at = random.below(input.len() as u64) as usize;
                input[at] = random.bits() as u8;
            }
            assert!(
                std::panic::catch_unwind(|| target(&input)).is_ok(),
                "{name} with b\"{}\"",
                input.escape_ascii()
            );
        }
    }
}
