//! Generated cases, from a fixed seed. `PROPTEST_RNG_SEED` and `PROPTEST_CASES` try others.

mod formats;
mod keys;
mod sessions;

use std::env;

use proptest::test_runner::{Config, RngSeed};

fn config(cases: u32) -> Config {
    let given = Config::default();
    Config {
        cases: if env::var_os("PROPTEST_CASES").is_some() { given.cases } else { cases },
        rng_seed: if given.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { given.rng_seed },
        failure_persistence: None,
        max_shrink_iters: 200,
        ..given
    }
}
