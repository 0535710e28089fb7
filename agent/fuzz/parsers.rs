#![no_main]

use std::{env, sync::LazyLock};

static PARSER: LazyLock<String> =
    LazyLock::new(|| env::var("PARSER").expect("PARSER names the parser to fuzz"));

libfuzzer_sys::fuzz_target!(|input: &[u8]| datacache_agent::fuzzing::run(&PARSER, input));
