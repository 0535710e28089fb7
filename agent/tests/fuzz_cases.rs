//! Replays the fuzzers' seeds and everything that they have found, and a few seeded mutations of
//! each.

use std::{env, fs, path::Path};

#[test]
fn every_kept_case_holds() {
    let cases = Path::new(&env::var("CARGO_MANIFEST_DIR").unwrap()).join("fuzz/cases");
    let mut random = fastrand::Rng::with_seed(4);
    for (parser, mutations) in [
        ("signature", 500),
        ("http", 3000),
        ("chunked", 500),
        ("ranges", 500),
        ("xml", 500),
        ("footer", 500),
        ("disk", 5),
    ] {
        let files: Vec<_> = fs::read_dir(cases.join(parser))
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .collect();
        assert!(!files.is_empty(), "{parser} has no cases");
        for file in files {
            let case = fs::read(&file).unwrap();
            println!("{}", file.display());
            datacache_agent::fuzzing::run(parser, &case);
            for _ in 0..mutations {
                let mut mutant = case.clone();
                mutant[random.usize(..case.len())] = case[random.usize(..case.len())];
                datacache_agent::fuzzing::run(parser, &mutant);
            }
        }
    }
}
