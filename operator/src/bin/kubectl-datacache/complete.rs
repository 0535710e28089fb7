//! Completion for `kubectl datacache`. kubectl asks a program named `kubectl_complete-datacache`,
//! which is a link to this.

use std::{env, path::Path};

use clap::{Arg, Command};

/// This last line of an answer tells kubectl not to offer files.
const NO_FILES: &str = ":4\n";

/// Returns the words so far, if the program was started under that name. The last is the one to
/// complete.
pub fn request() -> Option<Vec<String>> {
    let mut words = env::args_os().map(|word| word.to_string_lossy().into_owned());
    let program = words.next()?;
    if Path::new(&program).file_stem()? != "kubectl_complete-datacache" {
        return None;
    }
    Some(words.collect())
}

/// Returns kubectl's answer: a line for each way to complete the last word.
pub fn candidates(mut root: Command, words: &[String]) -> String {
    root.build();
    let (last, before) = match words.split_last() {
        Some((last, before)) => (last.as_str(), before),
        None => ("", words),
    };
    let command = before
        .iter()
        .find_map(|word| root.find_subcommand(word))
        .unwrap_or(&root);
    let awaits_value = |flag: &&Arg| {
        flag.get_action().takes_values()
            && before
                .last()
                .is_some_and(|word| spellings(flag).contains(word))
    };
    let all: Vec<_> = if let Some(flag) = command.get_arguments().find(awaits_value) {
        values(flag)
    } else if last.starts_with('-') {
        command.get_arguments().flat_map(spellings).collect()
    } else {
        let subcommands = command
            .get_subcommands()
            .map(|subcommand| subcommand.get_name().into());
        subcommands
            .chain(command.get_positionals().flat_map(values))
            .collect()
    };
    let mut answer = String::new();
    for candidate in all {
        if candidate.starts_with(last) {
            answer += &format!("{candidate}\n");
        }
    }
    answer + NO_FILES
}

fn spellings(flag: &Arg) -> Vec<String> {
    let long = flag.get_long().map(|long| format!("--{long}"));
    let short = flag.get_short().map(|short| format!("-{short}"));
    long.into_iter().chain(short).collect()
}

fn values(argument: &Arg) -> Vec<String> {
    argument
        .get_possible_values()
        .iter()
        .map(|value| value.get_name().to_owned())
        .collect()
}
